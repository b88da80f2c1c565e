"""One backend for each design method. `stabman.design.router` chooses among them."""

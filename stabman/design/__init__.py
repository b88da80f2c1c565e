"""The front doors: each states its cost, its starts and its optimizer, and returns a `Design`."""

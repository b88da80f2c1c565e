"""Speed, memory and quality, each beside a peer or baseline in the same run. `make bench` runs them."""

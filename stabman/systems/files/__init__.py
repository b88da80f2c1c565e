"""Plants from files: each reader lists what a file holds, and `load` makes a plant of that."""

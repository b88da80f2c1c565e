"""Finding the structure: the path from the centralized gain to the sparsest one."""

"""The optimizers: one algorithm a file, all on the loop in `base`."""

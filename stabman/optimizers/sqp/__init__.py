"""Sequential quadratic programming: the optimizer, its steps, their linear models and their programs."""

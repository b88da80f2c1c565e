"""The objectives, each with its value, gradient and Hessian product."""

"""Functions written in NumPy, made differentiable under autograd, JAX and PyTorch."""

"""The objectives, each with its value, gradient and Hessian product.

`quadratic`, `peak` and `sampled` hold the costs. The files here say what a cost is, and combine costs.
"""

"""Optimizers that follow the gradient of a smooth cost.

First-order, accelerated, quasi-Newton and Newton methods, with the parts that they share.
"""

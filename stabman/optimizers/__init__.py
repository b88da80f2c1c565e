"""The optimizers: one algorithm a file, all on the loop in `base`.

They are sorted by what they need of a cost: `smooth`, `nonsmooth`, `derivative_free`, and `sqp` for limits.
"""

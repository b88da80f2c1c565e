"""The geometry of a network's sparse gains.

Inside, a gain is the row of its free entries, so the optimizers see an ordinary array. `mask` converts
between the two, `gains` samples the metric, `blocks` inverts it, and `manifold` shows sparse arrays to the
user.
"""

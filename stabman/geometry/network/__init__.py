"""The geometry of a network's sparse gains.

Inside, a gain is the row of its free entries, so the optimizers see an ordinary array. `mask` converts,
`probes` draws initial states, `gramian` samples the metric, and `manifold` shows sparse arrays to the user.
"""

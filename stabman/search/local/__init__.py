"""From one start to a local minimum, with a verified cost.

`descent` has the solvers, and `infima` recognizes a run towards instability or an infinite gain.
"""

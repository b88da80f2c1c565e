"""The quadratic cost of a network, on random probes.

`weights` says what the cost is, `adjoint` marches one block of probes there and back, and `sampled` makes a
problem of several blocks.
"""

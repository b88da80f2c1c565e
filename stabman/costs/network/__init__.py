"""The quadratic cost of a network, on random probes.

`weights` defines the cost, `adjoint` runs the ADI iteration and its adjoint on one block of probes, and
`sampled`, `fixed` and `fresh` combine blocks into costs for the optimizers.
"""

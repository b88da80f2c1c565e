"""The H2 and H-infinity norms.

They are computed from a model, or estimated from simulations.
"""

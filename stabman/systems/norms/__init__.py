"""The H2 and H-infinity norms: of a model, and estimated from simulations."""

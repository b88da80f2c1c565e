"""From transfer functions to state space.

Find the roots, chain sections of low order, and drop the copies of shared poles.
"""

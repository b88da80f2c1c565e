"""Geodesics of any of the metrics.

`equation` follows one from a gain, and `logarithm` finds the one between two gains.
"""

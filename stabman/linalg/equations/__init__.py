"""Lyapunov and Riccati equations of dense matrices.

`lyapunov` and `riccati` are the ways in, and choose among the methods in the other files.
"""

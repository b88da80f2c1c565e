"""Costs of a loop's step response.

The curves give the response and its gradients, with or without delays; the others judge it.
"""

"""The costs of the entry points, as the search takes them.

Each also knows what Riccati equations say about it: an optimum, a lower bound, or a start.
"""

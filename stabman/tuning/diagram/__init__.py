"""A block diagram as its user writes it.

Its sums are parsed, and its wiring is checked and becomes a signal graph.
"""

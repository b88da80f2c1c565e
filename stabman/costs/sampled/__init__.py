"""The H2 cost as a sum over frequencies.

The frequencies are drawn at random, for `SH2OPT`, or laid out on a grid.
"""

"""The requirements, and the weights that they take.

A goal's value is at most 1 exactly when it is met.
"""

"""Gradient sampling, for costs with kinks.

It runs on one model, or on a hierarchy of them.
"""

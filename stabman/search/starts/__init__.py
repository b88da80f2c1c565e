"""Gains to start from: regulators cut down to the structure, random draws, and designs of lower order.

`schedule` says in which order they are tried.
"""

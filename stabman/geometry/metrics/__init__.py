"""Riemannian metrics at one gain.

Each is a small class, and `base` derives the connection from any of them.
"""

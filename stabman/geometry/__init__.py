"""Structures, and the manifold of stabilizing gains with its certificates and curvature.

`metrics` holds the Riemannian metrics with their connections, and `geodesics` their curves.
"""

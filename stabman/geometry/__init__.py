"""Structures, the manifold of stabilizing gains, its metric, connection and geodesics."""

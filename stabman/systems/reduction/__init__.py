"""Smaller models of large systems, and loops that are closed around them."""

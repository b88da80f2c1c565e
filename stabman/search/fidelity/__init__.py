"""Searches on cheaper models: our own reduced ones, or the user's hierarchy.

The full plant always has the last word.
"""

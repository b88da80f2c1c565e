"""Finding the structure of a gain.

Links are removed from the centralized gain one after another, the least valuable first.
"""

"""Descent from values of the cost alone.

The step and the radius are either given, or chosen from the slopes that were met.
"""

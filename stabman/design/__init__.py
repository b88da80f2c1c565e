"""The entry points for a `Plant`.

Each states its cost, its starts and its optimizer, and returns a `Design`.
"""

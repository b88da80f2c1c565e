"""A diagram with its blocks in place.

Its exact response, its stability and margins, and each goal as a cost of the gain.
"""

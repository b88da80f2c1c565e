"""The fixed parts of a diagram that are not plain rational systems.

Dead time, measured responses, and sets of systems.
"""

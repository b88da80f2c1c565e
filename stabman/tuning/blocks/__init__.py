"""The tunable blocks: gains, PID controllers, filters and general forms.

Their parameters are laid out in one row, which the search moves.
"""

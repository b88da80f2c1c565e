"""Systems with exact delays, in time.

`mesh` cuts the time axis, and `collocation` solves the delay equations on it.
"""

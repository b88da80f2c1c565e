"""Linear algebra on arrays. The difference between the time domains lives in `domain`, once.

`equations`, `frequency` and `sparse` hold one kind of method each, and `kernels` their compiled twins.
"""

"""`tune_pid`: one plant, one PID, and the usual requirements.

`loop` states the problems for `tune`; `min_error` and `crossover` are the two kinds of design.
"""

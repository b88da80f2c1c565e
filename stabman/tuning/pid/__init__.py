"""`tune_pid`: one plant, one PID, and the usual requirements.

`loop` states the problems for `tune`; `least_error` and `crossover` are the two kinds of design.
"""

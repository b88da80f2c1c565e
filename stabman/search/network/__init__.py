"""The search on a network: the usual optimizers, on a cost that is sampled.

`stabilizing` finds a first gain, `refining` descends to the wanted accuracy, and `verdict` judges the result
on probes that the search never saw.
"""

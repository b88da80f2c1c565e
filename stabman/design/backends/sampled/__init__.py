"""The method "sampled": the search on a network, whose cost is estimated on random probes.

`stabilizing` finds a first gain. `refining` descends to the wanted accuracy, and judges the result on probes
that the search never saw.
"""

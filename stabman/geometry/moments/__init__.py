"""The mean-square stabilizing gains of a plant with modes.

The metric, its connection and the cost are those of a single loop. These files only give them stacks: of
structures, of Gramians, and of the systems that invert the metric.
"""

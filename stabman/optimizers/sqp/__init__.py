"""Sequential quadratic programming, for costs with kinks and for limits.

`optimizer` is the public class, `steps` its loop, and the other modules are the parts of one step.
"""

"""Plants whose second moments follow a linear equation: noisy, jumping and periodic ones.

`plants` has what a user builds, `system` their stacked matrices with a discount or a horizon, `loop` closes
those by a gain, and `riccati` finds their best state feedback.
"""

"""The LQR and H2 costs.

Both are the trace of a weight times the closed loop's Gramian, and both are smooth.
"""

"""From transfer functions to state space: find the roots, chain sections, and drop the copies of poles."""

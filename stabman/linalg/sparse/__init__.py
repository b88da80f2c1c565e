"""Large sparse pencils ``s E - A``.

Their factorizations, their projections onto a subspace, and their extreme eigenvalues.
"""

"""
pymanopt's trust regions
========================

pymanopt's own optimizers on the manifold of stabilizing gains."""

import numpy as np
import pymanopt

import stabman

M = stabman.StabilizingGains(
    stabman.models.two_state(), structure=np.eye(2), covariance=np.diag([1, 5])
)
problem = stabman.lqr_problem(M, np.diag([10, 0.5]), 0.1 * np.eye(2))

for optimizer in (
    pymanopt.optimizers.TrustRegions(verbosity=0),
    pymanopt.optimizers.SteepestDescent(
        stabman.CertificateLineSearcher(), verbosity=0
    ),
    stabman.QRNPO(),
):
    result = optimizer.run(problem, initial_point=np.diag([0.1, -0.6]))
    print(
        f"{optimizer!s:<16} cost {result.cost:.9f} at "
        f"{result.point.diagonal()}, {result.iterations} steps"
    )

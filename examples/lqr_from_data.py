"""
LQR from data
=============

One experiment gives states X0, inputs U0 and next states X1. Any G with
X0 G = I stands for the gain K = -U0 G, whose closed loop is X1 G. So G is
a gain of the plant (0, -X1), on an affine structure. The natural gradient
on it needs no identified model.

This is the parametrization of Zhao, Dorfler and You, "Data-enabled Policy
Optimization for the Linear Quadratic Regulator" (DeePO).
"""

import numpy as np

import stabman

STATES, SAMPLES = 4, 12
true = stabman.models.mass_spring(STATES // 2).discretized(0.5)
random = np.random.default_rng(0)
X0 = random.standard_normal((STATES, SAMPLES))
U0 = random.standard_normal((true.n_controls, SAMPLES))
X1 = true.A @ X0 + true.B @ U0

# A part of G that [X0; U0] does not see changes nothing, so leave it out.
basis = np.linalg.qr(np.vstack([X0, U0]).T)[0]
X0, U0, X1 = X0 @ basis, U0 @ basis, X1 @ basis

identity = np.eye(STATES)
consistent = stabman.Structure.from_equations(
    [np.outer(row, column) for row in X0 for column in identity],
    identity.ravel(),
)
from_data = stabman.Plant(0 * identity, -X1, dt=True)
design = stabman.design_lqr(
    from_data,
    Q=1,
    R=U0.T @ U0,
    structure=consistent,
    optimizer=stabman.NaturalGradient(),
)

riccati = stabman.design_lqr(true, 1, 1)
print(f"cost from data {design.cost:.5f}, from the model {riccati.cost:.5f}")
print(f"the gains differ by {abs(-U0 @ design.gain - riccati.gain).max():.0e}")

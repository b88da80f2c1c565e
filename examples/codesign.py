"""
Designing the plant and the gain together
=========================================

Damping costs money, and so does control. The damping d and the gain K are two
factors of a pymanopt ``Product``. The plant depends on d, so K is a plain
matrix, and ``custom_problem`` keeps the loop stable. Saves codesign.png.
"""

import autograd.numpy as anp
import matplotlib.pyplot as plt
import numpy as np
from pymanopt.manifolds import Euclidean, Product

import stabman


def cost(K, d):
    F = anp.array([[0, 1], [-1 - K[0, 0], 1 - d[0] - K[0, 1]]])
    return (
        anp.sum(stabman.solve_lyapunov(F, np.eye(2)) * (np.eye(2) + K.T @ K))
        + 0.2 * d[0] ** 2
    )


problem = stabman.custom_problem(Product([Euclidean(1, 2), Euclidean(1)]), cost)
start = [np.array([[0.0, 3]]), np.zeros(1)]
result = stabman.SQP().run(problem, initial_point=start)
print(f"cost {result.cost:.6f} at the damping {result.point[1][0]:.4f}")

half = (lambda K, d: d[0], result.point[1][0] / 2)
limited = stabman.SQP().run(problem, initial_point=start, constraints=[half])
print(f"cost {limited.cost:.6f} with at most half of that damping")

dampings = np.linspace(0, 4, 30)
best = [
    stabman.design_lqr(stabman.Plant([[0, 1], [-1, 1 - d]], [0, 1]), 1, 1).cost
    + 0.2 * d**2
    for d in dampings
]
plt.plot(dampings, best, label="the best gain for each damping")
plt.plot(result.point[1], result.cost, "o", label="both designed together")
plt.gca().set(xlabel="damping", ylabel="total cost")
plt.legend()
plt.savefig("codesign.png", dpi=100)

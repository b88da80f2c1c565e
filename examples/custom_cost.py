"""
A cost of your own
==================

A new cost through autograd: LQR with a smooth penalty that draws the gain's
entries to zero."""

import autograd.numpy as anp
import numpy as np
import pymanopt

import stabman

plant = stabman.models.mass_spring(3)
M = stabman.StabilizingGains(plant)


def problem(penalty):
    @pymanopt.function.autograd(M)
    def cost(K):
        P = stabman.solve_lyapunov(
            (plant.A - plant.B @ K).T, np.eye(6) + K.T @ K
        )
        return anp.trace(P) + penalty * anp.sum(anp.sqrt(K**2 + 1e-4))

    return pymanopt.Problem(M, cost)


K = stabman.stabilize(plant).gain
for penalty in (0, 0.1, 1):
    K = stabman.QRNPO().run(problem(penalty), initial_point=K).point
    print(
        f"penalty {penalty:<4} LQR cost {problem(0).cost(K):.4f}, "
        f"{np.sum(abs(K) > 0.03)} sizeable entries"
    )

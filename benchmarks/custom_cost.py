"""The gradient of an LQR cost written with `solve_lyapunov`, beside `lqr_problem`'s, at 100 states."""

import autograd.numpy as anp
import numpy as np
import pymanopt

import stabman

from .common import header, row, timed


def compare(dt):
    plant = stabman.models.random_plant(100, 10, dt=dt, seed=0)
    M, gains = stabman.StabilizingGains(plant), 1e-4 * np.random.default_rng(0).standard_normal((30, 10, 100))

    @pymanopt.function.autograd(M)
    def cost(K):
        return anp.trace(stabman.solve_lyapunov((plant.A - plant.B @ K).T, np.eye(100) + K.T @ K, dt=dt))

    problems = pymanopt.Problem(M, cost), stabman.lqr_problem(M, np.eye(100), np.eye(10))
    (own, slow), (built_in, fast) = (
        timed(lambda p=p: [p.euclidean_gradient(K) for K in gains], repeats=5) for p in problems
    )
    difference = np.linalg.norm(np.subtract(own, built_in)) / np.linalg.norm(built_in)
    row("discrete" if dt else "continuous", slow / 0.03, fast / 0.03, slow / fast, difference)


if __name__ == "__main__":
    header("time", "autograd (ms)", "lqr_problem (ms)", "ratio", "difference")
    compare(0)
    compare(True)

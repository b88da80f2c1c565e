"""Noisy LQR costs and simulators, with the true cost of a gain by SciPy."""

from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
import scipy.linalg

import stabman

STEPS = 60
P2 = stabman.Plant([[1.1, 0.3], [0, 0.9]], [0, 1], dt=True)


class Task(NamedTuple):
    """A discrete plant with identities as its weights and its covariance."""

    plant: stabman.Plant
    start: np.ndarray
    mask: np.ndarray | None = None

    def cost(self, K):
        gain = K @ self.plant.C
        F = self.plant.A - self.plant.B @ gain
        if abs(np.linalg.eigvals(F)).max() >= 1:
            return np.inf
        return np.trace(scipy.linalg.solve_discrete_lyapunov(F.T, np.eye(len(F)) + gain.T @ gain))

    def excess(self, K):
        return self.cost(K) / stabman.design_lqr(self.plant, 1, 1, structure=self.mask).cost - 1

    def rollout(self, K, random):
        A, B, C = self.plant.A, self.plant.B, self.plant.C
        states = random.standard_normal((1, len(A)))
        power = (A - B @ K @ C).T
        while len(states) < STEPS:
            states, power = np.vstack([states, states @ power]), power @ power
        y = states[:STEPS] @ C.T
        return np.sum(states[:STEPS] ** 2) + np.sum((y @ K.T) ** 2), y


def tasks():
    own_mass = np.hstack([np.eye(3)] * 2)
    sensors = stabman.Plant(P2.A, P2.B, np.diag([100, 0.1]), dt=True)
    return {
        "P2": Task(P2, np.array([[0.6, 1]])),
        "P2 with other sensors": Task(sensors, np.array([[0.006, 10]])),
        "three masses": Task(stabman.models.mass_spring(3).discretized(0.5), 0.2 * np.eye(3, 6, 3), own_mass),
    }


def noisy_problem(seed, manifold=None, plant=P2):
    """The mean cost of 16 initial states that are drawn anew at each call."""
    random = np.random.default_rng(seed)

    def cost(K):
        F = plant.A - plant.B @ K
        P = stabman.solve_lyapunov(F.T, np.eye(len(F)) + K.T @ K, dt=True)
        states = random.standard_normal((len(F), 16))
        return anp.sum(states * (P @ states)) / 16

    return stabman.custom_problem(manifold or stabman.StabilizingGains(plant), cost)

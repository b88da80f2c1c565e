"""Seeded LQR problems that mix all forms of constraints, each also in a smooth form for SciPy's SLSQP."""

from collections.abc import Callable
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import stabman


class Form(NamedTuple):
    """A constraint for stabman, and for SLSQP on the raveled gain k and slack variables t >= |k|."""

    name: str
    given: object
    #: Functions of (k, t) that must not be negative, and that must be zero.
    above: list[Callable]
    zero: list[Callable] = []  # noqa: RUF012
    needs_slack: bool = False


def gramian(plant, K):
    F = plant.A - plant.B @ K
    if plant.dt:
        return scipy.linalg.solve_discrete_lyapunov(F, np.eye(len(F)))
    return scipy.linalg.solve_continuous_lyapunov(F, -np.eye(len(F)))


def is_stable(plant, K):
    poles = np.linalg.eigvals(plant.A - plant.B @ K)
    return abs(poles).max() < 1 if plant.dt else poles.real.max() < 0


def lqr_cost(plant, K):
    return np.sum(gramian(plant, K) * (np.eye(K.shape[1]) + K.T @ K)) if is_stable(plant, K) else 1e6


def forms(plant, inside, random):
    """One constraint of each form that the gain `inside` meets. Each has its own unit."""
    m, n = inside.shape

    def upper(function, level):
        """With the level on the right, or moved to the left."""
        unit = 10 ** random.uniform(-8, 8)
        if random.uniform() < 0.5:
            return lambda K: unit * function(K), unit * level
        return lambda K: unit * (function(K) - level), 0

    def between(function, low, high):
        unit = 10 ** random.uniform(-8, 8)
        shift = low if random.uniform() < 0.5 else 0
        return NonlinearConstraint(
            lambda K: unit * (function(K) - shift), unit * (low - shift), unit * (high - shift)
        )

    def variances(K):
        return anp.diag(stabman.solve_lyapunov(plant.A - plant.B @ K, np.eye(n), dt=plant.dt))

    def row_squares(K):
        return anp.sum(K**2, axis=1)

    def spectral(K):
        return anp.linalg.svd(K, compute_uv=False)[0]

    def minors(k):
        """All sums of principal minors are positive exactly when the matrix is positive definite."""
        K = k.reshape(m, n)
        return np.poly(K @ K.T / top**2 - np.eye(m))[1:]

    room = 1.02
    size, largest, total = (room * np.linalg.norm(inside.ravel(), order) for order in (2, np.inf, 1))
    top = room * spectral(inside)
    spread = room * np.diag(gramian(plant, inside))
    rows = row_squares(inside)
    matrix = random.standard_normal((2, m * n))
    sums = matrix @ inside.ravel()
    unit = 10 ** random.uniform(-8, 8)
    low, high = sums - [0, 0.05], sums + np.array([0, 0.05])
    return [
        Form("norm", upper(anp.linalg.norm, size), [lambda k, t: 1 - k @ k / size**2]),
        Form(
            "largest entry",
            upper(lambda K: anp.max(anp.abs(K)), largest),
            [lambda k, t: 1 - k / largest, lambda k, t: 1 + k / largest],
        ),
        Form(
            "1-norm",
            upper(lambda K: anp.sum(anp.abs(K)), total),
            [lambda k, t: t - k, lambda k, t: t + k, lambda k, t: 1 - t.sum() / total],
            needs_slack=True,
        ),
        Form("spectral norm", upper(spectral, top), [lambda k, t: minors(k)]),
        Form(
            "variances",
            upper(variances, spread),
            [lambda k, t: 1 - np.diag(gramian(plant, k.reshape(m, n))) / spread],
        ),
        Form(
            "rows equal",
            between(row_squares, rows, rows),
            [],
            [lambda k, t: row_squares(k.reshape(m, n)) / rows - 1],
        ),
        Form(
            "rows between",
            between(row_squares, 0.9 * rows, 1.1 * rows),
            [
                lambda k, t: row_squares(k.reshape(m, n)) / rows - 0.9,
                lambda k, t: 1.1 - row_squares(k.reshape(m, n)) / rows,
            ],
        ),
        Form(
            "linear",
            LinearConstraint(unit * matrix, unit * low, unit * high),
            [lambda k, t: matrix[1] @ k - low[1], lambda k, t: high[1] - matrix[1] @ k],
            [lambda k, t: matrix[0] @ k - sums[0]],
        ),
    ]


def problem(seed):
    """A plant, one to three constraints, and a stabilizing gain that meets them."""
    random = np.random.default_rng(seed)
    n, m, dt = int(random.integers(3, 7)), int(random.integers(1, 4)), bool(seed % 2)
    plant = stabman.models.random_plant(n, m, dt=dt, radius=random.uniform(0.8, 1.2), seed=random)
    solve = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    A, B = plant.A, plant.B
    Q, R = np.diag(random.uniform(0.2, 2, n)), random.uniform(3, 30) * np.eye(m)
    P = solve(A, B, Q, R)
    inside = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A) if dt else np.linalg.solve(R, B.T @ P)
    every = forms(plant, inside, random)
    chosen = random.choice(len(every), random.integers(1, 4), replace=False)
    return plant, [every[k] for k in chosen], inside


def shortfall(chosen, K):
    """By how much a gain breaks the smooth forms, which are relative to their limits."""
    k = K.ravel()
    below = [-np.min(function(k, abs(k))) for form in chosen for function in form.above]
    off = [np.max(abs(function(k, abs(k)))) for form in chosen for function in form.zero]
    return max([0, *below, *off])


def slsqp(plant, chosen, start):
    """The cost that SLSQP reaches, or inf if it ends outside a limit."""
    size = start.size
    x = start.ravel()
    if any(form.needs_slack for form in chosen):
        x = np.append(x, abs(x))
    constraints = [
        {"type": kind, "fun": lambda x, function=function: function(x[:size], x[size:])}
        for form in chosen
        for kind, functions in (("ineq", form.above), ("eq", form.zero))
        for function in functions
    ]
    scale = lqr_cost(plant, start)
    found = scipy.optimize.minimize(
        lambda x: lqr_cost(plant, x[:size].reshape(start.shape)) / scale,
        x,
        method="SLSQP",
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": 300},
    )
    K = found.x[:size].reshape(start.shape)
    return lqr_cost(plant, K) if shortfall(chosen, K) < 1e-7 else np.inf

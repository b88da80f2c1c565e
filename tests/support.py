"""Plants for the tests, and reference values that owe nothing to stabman."""

import os
from pathlib import Path

import control
import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import strategies

from stabman import Plant, StabilizingGains, Structure, lqr_problem, models

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("STABMAN_DATA", ROOT.parent / "shared" / "data"))
KINDS = ("free", "mask", "blocks", "tied", "basis", "equations")

seeds = strategies.integers(0, 2**31)
both_domains = pytest.mark.parametrize("dt", [0, True], ids=["continuous", "discrete"])
every_structure = pytest.mark.parametrize("kind", KINDS)

#: Example 1 of Talebi and Mesbahi: the optimum, its cost, and the starts.
DIAGONAL = (
    np.diag([0.015738239, 0.997954651]),
    43.5618681466,
    [
        np.diag(k)
        for k in [(0.05, 1.3), (-0.4, 1.2), (0, 0.5), (0.1, -0.6), (0.3, 0.6), (-0.03, 2.2), (-0.3, 1.8)]
    ],
)
OUTPUT = (
    np.c_[[0.654087766, 0.957033406]],
    14.1615417253,
    [np.c_[list(k)] for k in [(1, 1.3), (-0.1, 1.3), (0.4, 0.4), (3.15, 0.45), (0.1, 1.73), (0.33, -0.22)]],
)


def data(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in the folder that STABMAN_DATA names")
    return DATA / name


def compleib(name):
    with np.load(data(f"compleib/{name}.npz")) as file:
        return Plant(
            file["A"], file["B2"], file["C2"], **{k: file[k] for k in ("B1", "C1", "D11", "D12", "D21")}
        )


def example_one(output_feedback, **keywords):
    structure = None if output_feedback else np.eye(2)
    M = StabilizingGains(models.two_state(output_feedback), structure, covariance=np.diag([1, 5]), **keywords)
    return lqr_problem(M, np.diag([10, 0.5]), 0.1 * np.eye(2))


def saddle(**keywords):
    """An output-feedback problem, and a strict saddle point of it."""
    plant = Plant([[0, 3, -1], [-3, -1, 1], [1, -1, 0]], [[0], [-2], [-2]], [[-2, 0, 2], [0, 0, -2]])
    point = np.array([[0.5096811394147824, 1.0208546107847045]])
    return lqr_problem(StabilizingGains(plant, **keywords), np.eye(3), 0.01), point


def definite(random, n):
    X = random.standard_normal((n, n))
    return X @ X.T / n + 0.5 * np.eye(n)


def structure_of(kind, random):
    """A structure of 2 by 3 gains, near zero."""
    small = 0.01 * random.standard_normal((2, 3))
    return {
        "free": lambda: Structure.from_mask(np.ones((2, 3))),
        "mask": lambda: Structure.from_mask([[1, 0, 1], [1, 1, 0]], small),
        "blocks": lambda: Structure.block_diagonal([(1, 2), (1, 1)]),
        "tied": lambda: Structure.tied([[1, 2, 0], [3, 1, 2]]),
        "basis": lambda: Structure.from_basis(random.standard_normal((3, 2, 3)), small),
        "equations": lambda: Structure.from_equations(random.standard_normal((2, 2, 3)), small[0, :2]),
    }[kind]()


def general_plant(random, dt, n=4, *, radius=0.5, D=False, E=False, D11=False):
    """Two controls, three measurements, and regular w and z channels."""
    normal, base = random.standard_normal, models.random_plant(n, 2, 3, dt=dt, radius=radius, seed=random)
    mass = definite(random, n) + 0.1 * normal((n, n)) if E else None
    return Plant(
        mass @ base.A if E else base.A,
        base.B,
        base.C,
        0.3 * normal((3, 2)) if D else None,
        dt=dt,
        E=mass,
        B1=normal((n, 5)),
        C1=normal((4, n)),
        D11=0.3 * normal((4, 5)) if D11 else None,
        D12=normal((4, 2)),
        D21=normal((3, 5)),
    )


def scene(seed, dt, kind, *, D=False, E=False, family=(), metric="lyapunov"):
    """A random generator, a manifold, and a point well inside it."""
    random = np.random.default_rng(seed)
    plant, structure = general_plant(random, dt, D=D, E=E), structure_of(kind, random)
    weights = {name: definite(random, 2) for name in family}
    M = StabilizingGains(
        plant, structure, covariance=definite(random, 4), metric=metric, seed=random, **weights
    )
    K = structure.project(0.1 * random.standard_normal((2, 3)))
    for _ in range(30):
        if growth(plant, K) < -0.2:
            return random, M, K
        K = structure.project(K / 2)
    return scene(seed + 1, dt, kind, D=D, E=E, family=family, metric=metric)


def standard(plant):
    """A and B with E = I."""
    return (
        (plant.A, plant.B) if plant.E is None else (np.linalg.solve(plant.E, M) for M in (plant.A, plant.B))
    )


def state_gain(plant, K):
    return np.linalg.solve(np.eye(len(K)) + K @ plant.D, K @ plant.C)


def loop_matrix(plant, K):
    A, B = standard(plant)
    return A - B @ state_gain(plant, K)


def growth(plant, K):
    poles = np.linalg.eigvals(loop_matrix(plant, K))
    return abs(poles).max() - 1 if plant.dt else poles.real.max()


def lyapunov(F, X, dt):
    return scipy.linalg.solve_discrete_lyapunov(F, X) if dt else scipy.linalg.solve_continuous_lyapunov(F, -X)


def lqr_cost(plant, K, Q, R, N=None, covariance=None):
    assert growth(plant, K) < 0
    G = state_gain(plant, K)
    weight = Q + G.T @ R @ G - (0 if N is None else N @ G + G.T @ N.T)
    P = lyapunov(loop_matrix(plant, K).T, weight, plant.dt)
    return np.trace(P if covariance is None else P @ covariance)


def riccati_gain(A, B, Q, R, dt):
    return (control.dlqr if dt else control.lqr)(A, B, Q, R, method="scipy")[0]


def joint_system(plant):
    """The python-control system from (w, u) to (z, y)."""
    A, B = plant.A, np.hstack([plant.B1, plant.B])
    if plant.E is not None:
        A, B = np.linalg.solve(plant.E, A), np.linalg.solve(plant.E, B)
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D]])
    return control.ss(A, B, np.vstack([plant.C1, plant.C]), D, plant.dt)


def lft(plant, controller):
    """The loop that python-control closes with a gain, or with a system from y to -u."""
    if isinstance(controller, np.ndarray):
        controller = control.ss([], [], [], controller, plant.dt)
    return joint_system(plant).lft(-controller, plant.n_controls, plant.n_measurements)


def peer_hinf(system):
    poles = system.poles()
    assert (abs(poles).max() - 1 if system.dt else poles.real.max()) < 0
    return control.linfnorm(system, tol=1e-12)[0]


def peer_h2(system):
    assert system.dt or abs(system.D).max() < 1e-10
    Y = lyapunov(system.A, system.B @ system.B.T, system.dt)
    return np.sqrt(np.trace(system.C @ Y @ system.C.T) + np.sum(system.D**2))


def derivative(function, K, V, h=1e-4):
    """A central difference of the fourth order."""
    h = h / np.linalg.norm(V)
    near, far = (function(K + t * V) - function(K - t * V) for t in (h, 2 * h))
    return (8 * near - far) / (12 * h)


def assert_close(actual, expected, tolerance):
    """Relative to the size of the whole array."""
    assert np.shape(actual) == np.shape(expected)
    assert np.linalg.norm(np.subtract(actual, expected)) <= tolerance * np.linalg.norm(expected)


def precise_h2(plant, K):
    """The H2 norm of a stable continuous loop, in 120 digits from the gain's own."""
    order = len(K) - plant.n_controls
    with mpmath.workdps(120):
        A, B, C = (
            mpmath.matrix(scipy.linalg.block_diag(X, k * np.eye(order)))
            for X, k in ((plant.A, 0), (plant.B, -1), (plant.C, 1))
        )
        B1, D21 = (mpmath.matrix(np.pad(X, ((0, order), (0, 0)))) for X in (plant.B1, plant.D21))
        C1, D12 = (mpmath.matrix(np.pad(X, ((0, 0), (0, order)))) for X in (plant.C1, plant.D12))
        K = mpmath.matrix(K)
        poles, V = mpmath.eig(A - B * K * C)
        assert max(pole.real for pole in poles) < 0
        into, out = V**-1 * (B1 - B * K * D21), (C1 - D12 * K * C) * V
        X, Y, pairs = into * into.H, out.H * out, np.ndindex(len(poles), len(poles))
        return float(
            mpmath.sqrt(sum(-X[i, j] * Y[j, i] / (poles[i] + mpmath.conj(poles[j])) for i, j in pairs).real)
        )

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from stabman import models
from stabman.linalg.domain import domain_of
from stabman.linalg.equations.lyapunov import Lyapunov
from stabman.linalg.equations.quick_riccati import quick_riccati
from stabman.linalg.hull import shortest_combination
from stabman.linalg.sparse.lanczos import lanczos

from ..support import assert_close, both_domains, definite, lyapunov


@both_domains
@pytest.mark.parametrize("n", [1, 5, 30, 110])
@pytest.mark.parametrize("radius", [0.9, 1 - 1e-9])
def test_lyapunov_residuals(dt, n, radius):
    F, X = models.random_plant(n, 1, dt=dt, radius=radius, seed=n).A, definite(np.random.default_rng(0), n)
    factored = Lyapunov(F, domain_of(dt))
    assert factored.stable
    for G, Y in ((F, factored.solve(X)), (F.T, factored.solve(X, transpose=True))):
        residual = G @ Y @ G.T - Y + X if dt else G @ Y + Y @ G.T + X
        assert np.linalg.norm(residual) <= 1e-13 * np.linalg.norm(Y) * (1 + np.linalg.norm(F))


@both_domains
@pytest.mark.parametrize("radius", [1 + 1e-9, 1.01, 50])
def test_unstable_loops_are_recognized(dt, radius):
    assert not Lyapunov(models.random_plant(30, 1, dt=dt, radius=radius, seed=0).A, domain_of(dt)).stable


@pytest.mark.parametrize("F", [-np.diag(np.logspace(-6, 6, 25)), 3 * np.eye(25, k=1) - np.eye(25)])
def test_stiff_and_non_normal_loops(F):
    assert_close(Lyapunov(F, domain_of(0)).solve(np.eye(25)), lyapunov(F, np.eye(25), 0), 1e-10)


def test_shortest_combination_is_the_minimum_of_the_quadratic_program():
    for seed in range(10):
        vectors = np.random.default_rng(seed).standard_normal((7, 4)) + 0.2 * seed
        weights = shortest_combination(vectors)
        shortest = weights @ vectors
        assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
        assert (vectors @ shortest).min() >= shortest @ shortest - 1e-12  # the optimality condition


def test_lanczos_finds_the_least_generalized_eigenvalue():
    random = np.random.default_rng(0)
    H, M = definite(random, 20) - np.eye(20), definite(random, 20)
    value, vector, _ = lanczos(H.dot, np.ones(20), 20, solve=lambda g: np.linalg.solve(M, g))
    assert value == pytest.approx(scipy.linalg.eigvalsh(H, M)[0])
    assert_close(H @ vector, value * M @ vector, 1e-7)


@pytest.mark.parametrize(("n", "dt"), [(10, 0), (60, 0), (60, True)])
def test_quick_riccati_equations(n, dt):
    plant = models.random_plant(n, 5, dt=dt, radius=1.1, seed=0)
    joint = definite(np.random.default_rng(0), n + 5)
    arguments = plant.A, plant.B, joint[:n, :n], joint[n:, n:], joint[:n, n:]
    solve = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    assert_close(quick_riccati(*arguments, domain_of(dt)), solve(*arguments[:4], s=arguments[4]), 1e-9)


@both_domains
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("rest", [0, 1], ids=["low rank", "full rank"])
def test_corrections_in_single_precision(dt, transpose, rest):
    random, units = np.random.default_rng(0), np.logspace(-3, 3, 60)
    F = models.random_plant(60, 1, dt=dt, seed=random).A
    U, V = random.standard_normal((2, 60, 3))
    X, side = U @ V.T + V @ U.T + rest * np.eye(60), 1 / units if transpose else units
    operator = Lyapunov(units[:, None] * F / units, domain_of(dt), single_precision=True)
    Y = operator.solve(X * np.outer(side, side), transpose=transpose, span=side[:, None] * U)
    assert_close(Y / np.outer(side, side), lyapunov(F.T if transpose else F, X, dt), 1e-2)

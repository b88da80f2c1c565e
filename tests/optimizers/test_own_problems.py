"""Costs that users write: on a product, with noise, with an offset, or in the wrong library."""

import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.optimize
from pymanopt.manifolds import Euclidean, Product, Sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint

import stabman
from stabman import BFGS, SQP, InputError, Plant, StabilizingGains, custom_problem, design_lqr, lqr_problem
from tests.support import lqr_cost, lyapunov

P2 = Plant([[1.1, 0.3], [0, 0.9]], [0, 1], dt=True)
START = [np.array([[0.0, 3]]), np.zeros(1)]


def codesign_cost(K, d):
    F = anp.array([[0, 1], [-1 - K[0, 0], 1 - d[0] - K[0, 1]]])
    return anp.sum(stabman.solve_lyapunov(F, np.eye(2)) * (np.eye(2) + K.T @ K)) + 0.2 * d[0] ** 2


def best_at(d):
    A = np.array([[0, 1], [-1, 1 - d]])
    return scipy.linalg.solve_continuous_are(A, np.c_[[0, 1]], np.eye(2), 1).trace() + 0.2 * d**2


CODESIGN = custom_problem(Product([Euclidean(1, 2), Euclidean(1)]), codesign_cost)
BEST = scipy.optimize.minimize_scalar(best_at, (0, 4))


@pytest.mark.parametrize("optimizer", [BFGS, SQP, stabman.QRNPO])
@pytest.mark.parametrize("start", [START, None])
def test_codesign(optimizer, start):
    seen = []
    result = optimizer(seed=1).run(CODESIGN, initial_point=start, callback=seen.append)
    assert result.converged and result.cost == pytest.approx(BEST.fun, rel=1e-7)
    assert [part.shape for part in result.point] == [part.shape for part in seen[0].point] == [(1, 2), (1,)]


@pytest.mark.parametrize(
    "limits",
    [
        {"constraints": [(lambda K, d: d[0], BEST.x / 2)]},
        {"constraints": [NonlinearConstraint(lambda K, d: d, BEST.x / 2, BEST.x / 2)]},
        {"constraints": [LinearConstraint([[0, 0, 1]], 0, BEST.x / 2)]},
        {"constraints": [(custom_problem(CODESIGN.manifold, lambda K, d: d), BEST.x / 2)]},
        {"bounds": (None, [None, BEST.x / 2])},
    ],
)
def test_codesign_with_limited_damping(limits):
    result = SQP().run(CODESIGN, initial_point=START, **limits)
    assert result.converged and result.cost == pytest.approx(best_at(BEST.x / 2), rel=1e-7)


def test_a_curved_factor_is_refused():
    with pytest.raises(InputError, match="Euclidean factors"):
        SQP().run(custom_problem(Product([Euclidean(1), Sphere(2)]), lambda x, y: x[0] ** 2))


def test_bounds_on_a_vector():
    problem = custom_problem(Euclidean(3), lambda x: 1 + anp.sum((x - 2) ** 2))
    assert np.allclose(SQP().run(problem, initial_point=[0, 0, 0], bounds=(0, [1, 3, 1])).point, [1, 2, 1])


def test_a_noisy_cost_is_not_judged_by_its_luckiest_draw():
    random, M = np.random.default_rng(0), StabilizingGains(P2)

    @pymanopt.function.numpy(M)
    def cost(K):
        P = lyapunov((P2.A - P2.B @ K).T, np.eye(2) + K.T @ K, True)
        x = random.standard_normal((2, 10))
        return np.sum(x * (P @ x)) / 10

    optimizer = stabman.ZerothOrder(1e-4, 0.1, seed=0, max_iterations=2000)
    result = optimizer.run(pymanopt.Problem(M, cost), initial_point=[0.6, 1])
    assert result.cost == pytest.approx(lqr_cost(P2, result.point, np.eye(2), np.eye(1)), rel=0.06)


def test_numbers_in_arrays_and_whole_floats():
    x0 = np.ones((2, 1))

    def cost(K):
        return x0.T @ stabman.solve_lyapunov((P2.A - P2.B @ K).T, np.eye(2) + K.T @ K, dt=True) @ x0

    problem = custom_problem(StabilizingGains(P2), cost)
    limit = (lambda K: K @ K.T, np.array(1.0))
    result = SQP(max_iterations=1e3).run(problem, initial_point=[0.6, 1], constraints=[limit])
    assert result.converged and np.sum(result.point**2) == pytest.approx(1) and result.multipliers[0] > 0


def test_scipy_inside_a_cost_is_named():
    problem = custom_problem(
        StabilizingGains(P2), lambda K: lyapunov(P2.A - P2.B @ K, np.eye(2), True).trace()
    )
    with pytest.raises(InputError, match=r"SciPy.*solve_lyapunov"):
        BFGS().run(problem, initial_point=[0.6, 1])


def test_a_cost_that_is_never_finite_blames_no_start():
    with pytest.raises(stabman.NotStabilizingError, match="random points"):
        BFGS(seed=0).run(custom_problem(Euclidean(1), lambda x: np.inf))


@pytest.mark.parametrize(
    "optimizer", ["HeavyBall", "AcceleratedOLQR", "BFGS", "QRNPO", "NaturalGradient", "SQP"]
)
@pytest.mark.parametrize("start", [[0.6, 1], [0.93, 0.95]])
def test_a_cost_less_its_minimum_converges(optimizer, start):
    M = StabilizingGains(P2)
    lqr, best = lqr_problem(M, 1, 1), design_lqr(P2, 1, 1)
    problem = custom_problem(M, lambda K: lqr.cost(K) - best.cost)
    result = getattr(stabman, optimizer)(max_iterations=2000).run(problem, initial_point=start)
    assert result.converged and np.allclose(result.point, best.gain, atol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda M: lqr_problem(M, np.eye(2), R=1),
        stabman.h2_problem,
        stabman.hinf_problem,
        stabman.abscissa_problem,
        lambda M: custom_problem(M, anp.linalg.norm),
    ],
)
def test_problems_pickle(build):
    problem, K = build(StabilizingGains(P2.with_lq_channels(1, 1))), np.array([[0.6, 1]])
    gradient = problem.riemannian_gradient(K)
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.cost(K) == problem.cost(K) and np.array_equal(copy.riemannian_gradient(K), gradient)

"""Noisy gradients, LQR from rollouts, an indefinite Q, and random points in every component."""

import warnings

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.optimize

import stabman
from benchmarks.learning_problems import P2, noisy_problem, tasks
from stabman import InputError, Plant, StabilizingGains, StochasticGradient, design_lqr, design_lqr_model_free

TASKS = tasks()
TASK = TASKS["P2"]


@pytest.mark.parametrize("manifold", [None, pymanopt.manifolds.Euclidean(1, 2)], ids=["natural", "Euclidean"])
@pytest.mark.parametrize("step_size", [None, 0.002, lambda k: 0.01 / (1 + k / 50)])
def test_stochastic_gradient(manifold, step_size):
    result = StochasticGradient(step_size).run(noisy_problem(0, manifold), initial_point=TASK.start)
    assert TASK.excess(result.point) <= 3e-3 and result.cost == pytest.approx(
        TASK.cost(result.point), rel=0.15
    )


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_does_not_vanish_at_the_optimum(seed):
    M = StabilizingGains(P2)
    exact, random = stabman.lqr_problem(M, 1e4, 1e4), np.random.default_rng(seed)
    problem = stabman.custom_problem(
        M, lambda K: exact.cost(K) + 3e4 * anp.sum(K * random.standard_normal(2))
    )
    assert TASK.excess(StochasticGradient().run(problem, initial_point=[3, 1.2]).point) <= 3e-3


@pytest.mark.parametrize(
    ("optimizer", "stands_noise"),
    [
        (stabman.SQP(), False),
        (stabman.BFGS(), False),
        (stabman.QRNPO(), False),
        (stabman.HeavyBall(max_iterations=50), False),
        (stabman.AcceleratedOLQR(max_iterations=50), False),
        (stabman.GradientSampling(max_iterations=20), False),
        (stabman.NaturalGradient(), False),
        (stabman.ZerothOrder(max_iterations=50), False),
        (stabman.ProjectedGradient(0.002, max_iterations=100), True),
        (stabman.NaturalGradient(0.01, max_iterations=100), True),
    ],
    ids=str,
)
def test_every_optimizer_reports_an_honest_cost(optimizer, stands_noise):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = optimizer.run(noisy_problem(1), initial_point=TASK.start)
    assert any("StochasticGradient" in str(each.message) for each in caught) != stands_noise
    assert result.cost == pytest.approx(TASK.cost(result.point), rel=0.15)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(TASKS)))
def test_learning_from_rollouts(name, seed):
    task = TASKS[name]
    design = design_lqr_model_free(
        task.rollout, task.start, structure=task.mask, max_rollouts=2000, seed=seed
    )
    assert task.excess(design.gain) <= 2e-3 and design.simulations <= 2000
    assert abs(design.cost - task.cost(design.gain)) <= 4 * design.cost_error and "LQR" in str(design)


def test_a_simulator_that_ignores_the_generator():
    random = np.random.default_rng(0)
    design = design_lqr_model_free(lambda K, _: TASK.rollout(K, random), TASK.start, max_rollouts=20_000)
    assert TASK.excess(design.gain) <= 0.05


def test_rollouts_that_are_not_finite_mark_unstable_gains():
    def rollout(K, random):
        cost, y = TASK.rollout(K, random)
        return (np.nan, y) if K[0, 0] > 0.8 else (cost, y)

    design = design_lqr_model_free(rollout, TASK.start, max_rollouts=500)
    assert 0.7 < design.gain[0, 0] <= 0.8
    with pytest.raises(stabman.NotStabilizingError, match="initial"):
        design_lqr_model_free(rollout, [[0.9, 1]])


@pytest.mark.parametrize("returned", [1.0, (1.0, np.ones((5, 3))), ([1.0, 2], np.ones((5, 2)))])
def test_a_rollout_of_the_wrong_shape(returned):
    with pytest.raises(InputError, match="rollout"):
        design_lqr_model_free(lambda K, random: returned, TASK.start)


def test_an_indefinite_weight():
    assert design_lqr(Plant(-2, 1), -1, 1).gain.item() == pytest.approx(-0.267949, abs=1e-6)
    M = StabilizingGains(Plant(-2, 1))
    assert stabman.BFGS().run(stabman.lqr_problem(M, -1, 1), initial_point=3).cost == pytest.approx(
        3**0.5 - 2
    )
    with pytest.raises(InputError, match="indefinite, and the cost is unbounded below"):
        design_lqr(Plant(-2, 1), -5, 1)


@pytest.mark.parametrize("dt", [0, True])
def test_an_indefinite_weight_with_a_structure(dt):
    A = np.array([[0.3, 0.2], [-0.1, 0.2]]) - (0 if dt else 2) * np.eye(2)
    Q = np.diag([-0.3, 0.2])
    design = design_lqr(Plant(A, np.eye(2), dt=dt), Q, 1, structure=np.eye(2))

    def cost(gains):
        F, weight = (A - np.diag(gains)).T, Q + np.diag(gains**2)
        return np.trace(
            scipy.linalg.solve_discrete_lyapunov(F, weight) if dt else -scipy.linalg.solve_lyapunov(F, weight)
        )

    best = scipy.optimize.minimize(cost, np.zeros(2), tol=1e-12)
    assert design.converged and design.lower_bound <= design.cost == pytest.approx(best.fun) and best.fun < 0


def test_random_points_reach_every_component():
    M = StabilizingGains(Plant([[0, 1.5], [-1.5, 0]], np.eye(2), dt=True), np.eye(2), seed=0)
    points = [M.random_point() for _ in range(60)]
    assert all(map(M.contains, points)) and 10 < sum(K[0, 0] > 0 for K in points) < 50

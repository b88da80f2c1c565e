import math
from itertools import islice

import numpy as np
import pymanopt
import pytest

import stabman
from benchmarks.accelerated import chain, example_four, gradients
from stabman import (
    QRNPO,
    AcceleratedOLQR,
    HeavyBall,
    ProjectedGradient,
    StabilizingGains,
    heavy_ball_flow,
    lqr_problem,
    models,
)
from stabman.optimizers.objective import Objective
from stabman.optimizers.smooth.negative_curvature import negative_curvature_descent
from stabman.optimizers.smooth.nesterov import Constants, Regularized, restarted_nag, semiconvex_nag

from ...support import assert_close, both_domains, every_structure, growth, saddle, scene

both_metrics = pytest.mark.parametrize("metric", ["euclidean", "lyapunov"])


def three_integrators(metric="euclidean"):
    return lqr_problem(StabilizingGains(models.integrator_chain(3), metric=metric), np.eye(3), 1)


def on_the_plane(cost, gradient, start):
    M = pymanopt.manifolds.Euclidean(2)
    function = pymanopt.function.numpy(M)
    return Objective(pymanopt.Problem(M, function(cost), euclidean_gradient=function(gradient))).start(start)


def test_heavy_ball_on_the_chain_of_ten():
    problem = chain([math.comb(10, k) for k in range(10)])
    count, reached = gradients(HeavyBall, *problem)
    assert reached and count <= 2500
    slow = ProjectedGradient(max_iterations=3 * count)
    assert not gradients(lambda **ignored: slow, *problem)[1]


def test_given_constants_follow_the_scheme_and_restart():
    problem, K, p = three_integrators(), np.array([[1.0, 2, 2]]), np.zeros((1, 3))
    history = HeavyBall(0.1, 0.5, beta=0.05, max_iterations=5).run(problem, initial_point=K).history
    for record in history[1:]:
        p = (1 - 2 * 0.5 * 0.1) * p - 0.1 * problem.euclidean_gradient(K + 0.05 * p)
        assert_close(record.point, K := K + 0.1 * p, 1e-13)
    wild = HeavyBall(3.0, 0.01, eta=0.01, max_iterations=300).run(problem, initial_point=[5, 100, 15]).history
    assert all(
        record.cost <= wild[0].cost and growth(problem.manifold.plant, record.point) < 0 for record in wild
    )


@both_domains
@every_structure
@both_metrics
def test_both_reach_the_cost_of_qrnpo(dt, kind, metric):
    _, M, K = scene(5, dt, kind, metric=metric)
    problem = lqr_problem(M, np.eye(4), np.eye(2))
    best = QRNPO().run(problem, initial_point=K).cost
    for optimizer in (HeavyBall(), AcceleratedOLQR()):
        result = optimizer.run(problem, initial_point=K)
        assert result.converged and result.cost == pytest.approx(best, 1e-10)
        assert all(growth(M.plant, record.point) < 0 for record in result.history[:40])


@both_metrics
def test_flow_stays_below_its_start_and_falls_exponentially(metric):
    flow = heavy_ball_flow(three_integrators(metric), [1, 2, 2], damping=0.5, duration=20)
    assert flow.costs.max() == flow.costs[0] and flow.times[-1] == 20
    gaps = flow.costs - 9.656854249492
    assert (gaps <= 10 * gaps[0] * np.exp(-0.6 * flow.times) + 1e-9).all()


def test_flow_jumps_at_the_starting_cost():
    problem = three_integrators()
    flow = heavy_ball_flow(problem, [1, 2, 2], damping=0.05, duration=5, eta=1.0)
    assert len(flow.jumps) and flow.costs.max() == flow.costs[0]
    k = np.flatnonzero(flow.times == flow.jumps[0])[0]
    assert flow.costs[k] == pytest.approx(flow.costs[0], 1e-9)
    assert_close(flow.velocities[k], -problem.euclidean_gradient(flow.gains[k]), 1e-12)


@both_metrics
@pytest.mark.parametrize("with_hessian", [True, False])
def test_the_strict_saddle(metric, with_hessian):
    problem, K = saddle(metric=metric)
    assert ProjectedGradient().run(problem, initial_point=K).cost == pytest.approx(3.862876357)
    function = pymanopt.function.numpy(M := problem.manifold)
    bare = pymanopt.Problem(
        M, function(problem.cost), euclidean_gradient=function(problem.euclidean_gradient)
    )
    result = AcceleratedOLQR().run(problem if with_hessian else bare, initial_point=K)
    least = np.linalg.eigvalsh(
        [problem.euclidean_hessian(result.point, V).ravel() for V in M.structure.basis]
    )[0]
    assert result.converged and result.cost < 3.86 and result.gradient_norm < 1e-5 and least > 0
    assert result.curvature == pytest.approx(least, 1e-4) if metric == "euclidean" else result.curvature > 0


def test_given_constants():
    result = AcceleratedOLQR(60, 100, tolerance=1e-3).run(three_integrators(), initial_point=[1, 2, 2])
    assert result.converged and result.cost == pytest.approx(9.656854249, 1e-5)


def test_nag_has_the_accelerated_rate():
    start = on_the_plane(lambda x: x[0] ** 2 / 2 + 200 * x[1] ** 2, lambda x: x * [1, 400], [1, 1])
    iterates = list(restarted_nag(Regularized(start), start, 1e-6, 1.0, Constants(400, 1, fixed=True)))
    assert abs(iterates[-1].x).max() <= 1e-6 and len(iterates) < 400  # gradient descent needs 5500


def test_the_parts_on_a_double_well():
    well = (
        lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
        lambda x: np.array([4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]]),
    )
    start = on_the_plane(*well, [0.01, 1])
    *_, end = semiconvex_nag(Regularized(start), start, 1e-5, 4.0, Constants(1, 1))
    assert end.x == pytest.approx([1, 0], abs=1e-4)
    *_, end = negative_curvature_descent(
        on_the_plane(*well, [0, 0]), 0.1, Constants(1, 1), np.random.default_rng(0)
    )
    assert 12 * end.x[0] ** 2 - 4 > -0.05 and end.cost < 1


def test_bounds_hold():
    plant, Q, R, K = example_four(0)
    M, weights = StabilizingGains(plant, metric="euclidean", seed=0), (Q + np.eye(10), R + np.eye(3))
    problem, V = lqr_problem(M, *weights), M.random_tangent_vector(K)
    product = problem.euclidean_hessian(K, V)
    assert np.linalg.norm(product) <= stabman.smoothness_bound(M, *weights, K) < np.inf
    change = problem.euclidean_hessian(K + 1e-6 * V, V) - product
    assert np.linalg.norm(change) / 1e-6 <= stabman.hessian_lipschitz_bound(M, *weights, K) < np.inf
    scalar = StabilizingGains(stabman.Plant(-0.5, 1))  # the cost at 0 is 1, so xi = 1 + sqrt(2)
    assert stabman.smoothness_bound(scalar, 1, 1, 0) == pytest.approx(2 * (2 + np.sqrt(2)))
    with pytest.raises(stabman.InputError, match="continuous time"):
        stabman.smoothness_bound(StabilizingGains(stabman.Plant(0, 1, dt=True)), 1, 1, 0)


def test_overdamped_momentum_follows_the_scheme():
    start = on_the_plane(lambda x: 0.1 * x @ x, lambda x: 0.2 * x, [1, 2])
    x, p = start.x, 0
    for record in (
        HeavyBall(1.0, 0.7, max_iterations=6).run(start.objective.problem, initial_point=x).history[1:]
    ):
        p = (1 - 2 * 0.7) * p - 0.2 * x
        assert_close(record.point, x := x + p, 1e-13)


def test_the_inner_accuracy_of_algorithm_four(monkeypatch):
    asked = []

    def nag(phi, start, tolerance, convexity, constants):
        asked.append((tolerance, phi.smoothness(constants.smoothness)))
        yield start
        return start

    monkeypatch.setattr("stabman.optimizers.smooth.nesterov.restarted_nag", nag)
    start, (L1, alpha, epsilon) = on_the_plane(lambda x: x @ x, lambda x: 2 * x, [1, 2]), (5, 0.3, 1e-3)
    list(
        semiconvex_nag(
            Regularized(start).plus(L1, start.x, 1),
            start,
            epsilon / 2,
            3 * alpha,
            Constants(L1, 1, fixed=True),
        )
    )
    assert asked[0] == pytest.approx(
        (epsilon / 2 * np.sqrt(alpha / (50 * (L1 + 2 * alpha))), 3 * L1 + 6 * alpha)
    )


def test_a_restart_resumes_at_the_last_extrapolated_point():
    """A wall just past the minimum makes the momentum overshoot the starting level."""

    def value(x):
        return x[0] ** 2 / 2 if x[0] > -0.02 else 1e3

    start = on_the_plane(value, lambda x: x * [1, 0], [1, 0])
    ours = islice(restarted_nag(Regularized(start), start, 1e-12, 1e-3, Constants(30, 1, fixed=True)), 19)
    beta, K, y, level, restarts = (30_000**0.5 - 1) / (30_000**0.5 + 1), 1.0, 1.0, 0.5, 0
    for probe in ours:
        step = K - K / 30
        if value([step + beta * (step - y)]) >= level:
            y, level, restarts = K, value([K]), restarts + 1
        K, y = step + beta * (step - y), step
        assert probe.x[0] == pytest.approx(y, abs=1e-13)
    assert restarts

"""Several plants, costs inside costs, and pymanopt's conventions."""

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest

from stabman import (
    BFGS,
    QRNPO,
    CertificateLineSearcher,
    InputError,
    NaturalGradient,
    Optimizer,
    Plant,
    StabilizingGains,
    abscissa_problem,
    check_derivatives,
    custom_problem,
    design_h2,
    design_hinf,
    design_lqr,
    h2_problem,
    hinf_problem,
    lqr_problem,
    models,
    solve_lyapunov,
)

from ..support import assert_close, derivative, example_one, lft, peer_hinf, scene

START, Q, R, COVARIANCE = np.diag([0.3, 0.6]), np.diag([10, 0.5]), 0.1 * np.eye(2), np.diag([1, 5])
quiet = {"verbosity": 0}


def test_the_mean_and_the_worst_of_two_plants():
    plants = [Plant(1, 1), Plant(1, 4)]
    mean = QRNPO().run(lqr_problem(StabilizingGains(plants, seed=0), 1, 1, over="mean"))
    for gain, cost in (
        (mean.point, mean.cost),
        ((design := design_lqr(plants, 1, 1, over="mean")).gain, design.cost),
    ):
        assert (gain.item(), cost) == pytest.approx((2.2982177, 1.401382928), 1e-7)
    assert (
        design_lqr(plants, 1, 1).cost == pytest.approx(2.41421356, 1e-8) and design.lower_bound < design.cost
    )
    channels = [plant.with_lq_channels(1, 1) for plant in plants]
    assert design_h2(channels, over="mean").cost ** 2 == pytest.approx(1.401382928, 1e-8)
    norms = design_hinf(channels, over="mean", initial=3)
    assert norms.cost == pytest.approx(np.mean([peer_hinf(lft(plant, norms.gain)) for plant in channels]))
    with pytest.raises(InputError, match="same inputs and outputs"):
        StabilizingGains([Plant(1, 1), models.two_state()])


@pytest.mark.parametrize("optimizer", [BFGS(), QRNPO(), pymanopt.optimizers.TrustRegions(**quiet)], ids=str)
def test_a_cost_with_a_second_plant_inside(optimizer):
    plant, M = models.two_state(), example_one(False).manifold

    def cost(K):
        loops = (plant.A - plant.B @ K, 1.1 * plant.A - 1.8 * plant.B @ K)
        return sum(anp.sum(solve_lyapunov(F, COVARIANCE, dt=True) * (Q + K.T @ R @ K)) for F in loops) / 2

    ours = isinstance(optimizer, Optimizer)
    problem = pymanopt.Problem(M, pymanopt.function.autograd(M)(cost)) if ours else custom_problem(M, cost)
    result = optimizer.run(problem, initial_point=np.zeros((2, 2)))
    assert result.cost == pytest.approx(175.6275572, 1e-9)
    assert_close(result.point.diagonal(), [0.25171117, 0.59490152], 1e-6)


def test_codesign():
    def cost(K, d):
        F = anp.array([[0, 1], [-1 - K[0, 0], 1 - d[0] - K[0, 1]]])
        return anp.sum(solve_lyapunov(F, np.eye(2)) * (np.eye(2) + K.T @ K)) + 0.2 * d[0] ** 2

    product = pymanopt.manifolds.Product(
        [pymanopt.manifolds.Euclidean(1, 2), pymanopt.manifolds.Euclidean(1)]
    )
    problem, start = custom_problem(product, cost), [np.array([[0.0, 3]]), np.zeros(1)]
    result = pymanopt.optimizers.TrustRegions(**quiet).run(problem, initial_point=start)
    assert (result.cost, result.point[1][0]) == pytest.approx((2.84018371, 1.833363), 1e-6)
    assert check_derivatives(problem, start) and problem.cost([np.zeros((1, 2)), np.zeros(1)]) == np.inf


@pytest.mark.parametrize("make", [lambda M: lqr_problem(M, 1, 1), h2_problem, hinf_problem, abscissa_problem])
def test_our_costs_under_autograd(make):
    _, M, K = scene(0, True, "mask")
    ours, V = make(M), M.random_tangent_vector(K)

    def cost(K):
        return ours.cost(K) ** 2 + 0.1 * anp.sum(K**4)

    assert np.vdot(autograd.grad(cost)(K), V) == pytest.approx(derivative(cost, K, V), 1e-6)
    check = check_derivatives(custom_problem(M, cost), K)
    assert check and (check.hessian_order is None) == (make in (hinf_problem, abscissa_problem))


def test_the_taylor_test_finds_wrong_derivatives():
    right = example_one(False)
    function = pymanopt.function.numpy(right.manifold)
    for slope, bend, orders in ((1, 1, (2, 3)), (1.001, 1, (1, 1)), (1, 1.01, (2, 2))):
        problem = pymanopt.Problem(
            right.manifold,
            function(lambda K: right.cost(K)),
            euclidean_gradient=function(scaled(right.euclidean_gradient, slope)),
            euclidean_hessian=function(scaled(right.euclidean_hessian, bend)),
        )
        check = check_derivatives(problem, START)
        assert (check.gradient_order, check.hessian_order) == pytest.approx(orders, abs=0.2)
        assert bool(check) == (orders == (2, 3))


def scaled(function, factor):
    return lambda *arguments: factor * function(*arguments)


def test_hager_zhang():
    optimizer = pymanopt.optimizers.ConjugateGradient(beta_rule="HagerZhang", **quiet)
    with np.errstate(all="ignore"):
        assert optimizer.run(example_one(False), initial_point=START).cost == pytest.approx(43.5618681)


@pytest.mark.parametrize("scale", [1, 1e4, 1e6, 1e8])
def test_trust_regions_at_any_scale(scale):
    problem = lqr_problem(
        StabilizingGains(models.two_state(), np.eye(2), covariance=scale * COVARIANCE), Q, R
    )
    result = pymanopt.optimizers.TrustRegions(**quiet).run(problem, initial_point=START)
    assert result.iterations <= 8 and result.cost == pytest.approx(43.5618681 * scale)


def test_a_start_off_the_structure():
    with pytest.raises(InputError, match="off the structure"):
        pymanopt.optimizers.TrustRegions(**quiet).run(
            example_one(False), initial_point=np.array([[0, 0.05], [0.1, 1]])
        )


def test_certified_steps_on_a_product():
    lqr = example_one(False)
    product = pymanopt.manifolds.Product([lqr.manifold, pymanopt.manifolds.Euclidean(1)])
    problem = custom_problem(product, lambda K, d: lqr.cost(K) + (d[0] - 1) ** 2)
    optimizer = pymanopt.optimizers.ConjugateGradient(line_searcher=CertificateLineSearcher(), **quiet)
    assert optimizer.run(problem, initial_point=[START, np.zeros(1)]).cost == pytest.approx(43.5618681)


def test_a_problems_own_hessian_and_preconditioner_are_used():
    lqr, calls = example_one(False), set()
    function = pymanopt.function.numpy(lqr.manifold)
    problem = pymanopt.Problem(
        lqr.manifold,
        function(lambda K: lqr.cost(K)),
        riemannian_gradient=function(lambda K: lqr.riemannian_gradient(K)),
        riemannian_hessian=function(lambda K, V: calls.add("hessian") or lqr.riemannian_hessian(K, V)),
        preconditioner=lambda K, V: calls.add("preconditioner") or 2 * V,
    )
    ours, theirs = (QRNPO().run(each, initial_point=START).history for each in (lqr, problem))
    assert calls == {"hessian", "preconditioner"}
    assert_close(theirs[-1].point, ours[-1].point, 1e-8)


def test_pymanopts_settings():
    result = NaturalGradient(min_gradient_norm=1e-2, log_verbosity=1).run(
        example_one(False), initial_point=START
    )
    sizes = result.log["iterations"]["gradient_norm"]
    assert result.converged and sizes[-1] == result.gradient_norm < 1e-2 <= min(sizes[:-1])
    assert result.log["iterations"]["cost"] == [record.cost for record in result.history]

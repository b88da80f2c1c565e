import numpy as np
import pytest
from hypothesis import given

from stabman import InputError, Plant, StabilizingGains, h2_problem, hinf_problem, lqr_problem, models
from stabman.systems.plant import replaced

from ..support import (
    assert_close,
    both_domains,
    definite,
    derivative,
    every_structure,
    example_one,
    lft,
    lqr_cost,
    peer_h2,
    peer_hinf,
    saddle,
    scene,
    seeds,
)


def assert_derivatives(problem, K):
    M = problem.manifold
    U, V = M.random_tangent_vector(K), M.random_tangent_vector(K)
    gradient, slope = problem.riemannian_gradient(K), derivative(problem.cost, K, V)
    assert M.inner_product(K, gradient, V) == pytest.approx(slope, abs=1e-7 * M.norm(K, gradient))
    assert_close(problem.euclidean_hessian(K, V), derivative(problem.euclidean_gradient, K, V), 1e-6)
    hessian = problem.riemannian_hessian(K, V)
    assert_close(hessian, derivative(problem.riemannian_gradient, K, V) + M.christoffel(K, V, gradient), 1e-6)
    converted = M.euclidean_to_riemannian_hessian(
        K, problem.euclidean_gradient(K), problem.euclidean_hessian(K, V), V
    )
    assert_close(converted, hessian, 1e-9)
    other = M.inner_product(K, V, problem.riemannian_hessian(K, U))
    assert M.inner_product(K, U, hessian) == pytest.approx(other, abs=1e-9 * M.norm(K, hessian))


@both_domains
@every_structure
@pytest.mark.parametrize(
    "options",
    [{}, {"metric": "euclidean"}, {"D": True, "E": True}, {"family": ["input_weight", "gain_covariance"]}],
    ids=["plain", "euclidean", "D-and-E", "family"],
)
@given(seed=seeds)
def test_lqr_derivatives(dt, kind, options, seed):
    random, M, K = scene(seed, dt, kind, **options)
    joint = definite(random, 6)
    assert_derivatives(lqr_problem(M, joint[:4, :4], joint[4:, 4:], joint[:4, 4:]), K)


@both_domains
def test_lqr_value(dt):
    random, M, K = scene(0, dt, "free", D=True, E=True)
    joint, covariance = definite(random, 6), definite(random, 4)
    weights = joint[:4, :4], joint[4:, 4:], joint[:4, 4:]
    problem = lqr_problem(StabilizingGains(M.plant, covariance=covariance), *weights)
    assert problem.cost(K) == pytest.approx(lqr_cost(M.plant, K, *weights, covariance), 1e-12)


def test_cost_is_inf_outside_and_survives_a_caller_who_mutates_the_gain():
    problem, K = example_one(False), np.diag([0.05, 1.3])
    inside = problem.cost(K)
    K[1, 1] = 50
    assert problem.cost(K) == np.inf
    K[1, 1] = 1.3
    problem.euclidean_gradient(K)[:] = 0
    assert problem.cost(K) == inside and problem.euclidean_gradient(K).any()


def test_strict_saddle():
    problem, K = saddle()
    hessian = [problem.euclidean_hessian(K, V).ravel() for V in problem.manifold.structure.basis]
    assert problem.cost(K) == pytest.approx(3.862876357, 1e-9)
    assert np.linalg.eigvalsh(hessian) == pytest.approx([-1.2425, 36.022], 1e-4)


@every_structure
@pytest.mark.parametrize("D", [False, True])
@given(seed=seeds)
def test_discrete_h2(kind, D, seed):
    _, M, K = scene(seed, True, kind, D=D, E=D)
    assert h2_problem(M).cost(K) == pytest.approx(peer_h2(lft(M.plant, K)), 1e-10)
    assert_derivatives(h2_problem(M), K)


@pytest.mark.parametrize("D", [False, True])
@pytest.mark.parametrize("zero", ["D12", "D21"])
@given(seed=seeds)
def test_continuous_h2(D, zero, seed):
    _, M, K = scene(seed, 0, "mask", D=D, E=D)
    M = StabilizingGains(replaced(M.plant, **{zero: None}), M.structure, seed=0)
    assert h2_problem(M).cost(K) == pytest.approx(peer_h2(lft(M.plant, K)), 1e-10)
    assert_derivatives(h2_problem(M), K)


def test_finite_h2_norm_is_a_linear_constraint():
    channels = {"B1": [[1, 0], [1, 1]], "C1": np.eye(2), "D12": [[1, 0], [0, 0]], "D21": [[0, 0], [0, 2]]}
    problem = h2_problem(
        StabilizingGains(Plant(-np.eye(2), np.eye(2), D11=[[0, 1], [0, 0]], **channels), seed=0)
    )
    K = problem.manifold.random_point()
    assert problem.manifold.dim == 3 and K[0, 1] == pytest.approx(0.5)
    assert_derivatives(problem, K)
    with pytest.raises(InputError, match="D11 - D12 K D21 = 0"):
        h2_problem(StabilizingGains(Plant(-np.eye(2), np.eye(2), D11=np.eye(2), **channels)))


@both_domains
@pytest.mark.parametrize("D", [False, True])
@given(seed=seeds)
def test_hinf_value_and_gradient(dt, D, seed):
    _, M, K = scene(seed, dt, "tied", D=D, E=D)
    problem, V = hinf_problem(M), M.random_tangent_vector(K)
    assert problem.cost(K) == pytest.approx(peer_hinf(lft(M.plant, K)), 1e-8)
    slope = derivative(problem.cost, K, V, 1e-5)
    assert np.vdot(problem.euclidean_gradient(K), V) == pytest.approx(slope, rel=1e-4, abs=1e-6)


def test_hinf_values_of_guo_et_al():
    first, second = (hinf_problem(StabilizingGains(models.three_state(number))) for number in (1, 2))
    assert first.cost(np.zeros((1, 2))) == pytest.approx(6.723052335, 1e-9)
    assert first.cost(np.array([[-0.1429, -0.6425]])) == pytest.approx(5.512395005, 1e-9)
    assert second.cost(np.zeros((2, 2))) == pytest.approx(10.74456265, 1e-9)

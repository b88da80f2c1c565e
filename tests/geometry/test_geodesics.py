import numpy as np
import pymanopt
import pytest
import scipy.integrate
from hypothesis import given, settings

from stabman import InputError, NotStabilizingError, Plant, StabilizingGains, StabmanError, lqr_problem

from ..support import (
    DIAGONAL,
    OUTPUT,
    assert_close,
    both_domains,
    derivative,
    every_structure,
    example_one,
    scene,
    seeds,
)

plain_and_general = pytest.mark.parametrize(
    "options", [{}, {"family": ["input_weight", "gain_covariance"], "D": True}], ids=["plain", "general"]
)


def modest(M, K):
    """A tangent vector whose geodesic bends visibly and stays inside."""
    V = M.random_tangent_vector(K)
    return 0.4 * min(M.certificate(K, V), M.certificate(K, -V), 1) * V


@both_domains
@every_structure
@plain_and_general
@settings(max_examples=1)
@given(seed=seeds)
def test_geodesics(dt, kind, options, seed):
    _, M, K = scene(seed, dt, kind, **options)
    V, U, W = modest(M, K), M.random_tangent_vector(K), M.random_tangent_vector(K)
    L, speed = M.exp(K, V), M.norm(K, V)
    assert M.contains(L)
    velocity = derivative(lambda X: M.exp(K, X), V, V, 1e-2 * np.linalg.norm(V))
    assert M.norm(L, velocity) == pytest.approx(speed, 1e-7)
    assert_close(M.parallel_transport(K, V, V), velocity, 1e-7)
    assert_close(M.log(K, L), V, 1e-7)
    assert M.dist(L, K) == pytest.approx(speed, 1e-7)
    assert_close(M.pair_mean(L, K) - K, M.exp(K, V / 2) - K, 1e-7)
    carried = M.parallel_transport(K, V, U), M.parallel_transport(K, V, W)
    assert M.inner_product(L, *carried) == pytest.approx(M.inner_product(K, U, W), abs=1e-8)


@pytest.mark.parametrize(("dt", "K", "L"), [(0, 1.1, 10), (0, 3, 1.01), (True, 0.1, 1.95), (True, 1, 1.5)])
def test_scalar_distances_against_quadrature(dt, K, L):
    length = scipy.integrate.quad(
        lambda k: (1 - (1 - k) ** 2 if dt else 2 * (k - 1)) ** -0.5, K, L, epsrel=1e-11
    )[0]
    assert StabilizingGains(Plant(1, 1, dt=dt)).dist(K, L) == pytest.approx(abs(length), 1e-7)


def test_far_points_around_the_bends_of_example_one():
    M, (K, L) = example_one(False).manifold, DIAGONAL[2][1:3]
    assert_close(M.exp(K, M.log(K, L)), L, 1e-6)
    M, K, L = example_one(True).manifold, OUTPUT[2][0], OUTPUT[2][3]  # no single shot can hit this one
    assert M.dist(K, L) == pytest.approx(M.dist(L, K), 1e-7)


@both_domains
@every_structure
@plain_and_general
@given(seed=seeds)
def test_curvature_against_a_riemann_tensor_by_differences(dt, kind, options, seed):
    _, M, K = scene(seed, dt, kind, **options)
    V, W = M.random_tangent_vector(K), M.random_tangent_vector(K)

    def second(X, Y):
        return derivative(lambda L: M.christoffel(L, Y, W), K, X) + M.christoffel(
            K, X, M.christoffel(K, Y, W)
        )

    expected = M.inner_product(K, second(V, W) - second(W, V), V) / (1 - M.inner_product(K, V, W) ** 2)
    assert M.sectional_curvature(K, 2 * V, W - V) == pytest.approx(expected, rel=1e-6, abs=1e-7)


@both_domains
@pytest.mark.parametrize("kind", ["mask", "blocks", "tied", "basis", "equations"])
@given(seed=seeds)
def test_gauss_equation_and_the_extrinsic_hessian(dt, kind, seed):
    _, inner, K = scene(seed, dt, kind, D=True)
    M, whole = (StabilizingGains(inner.plant, s, gain_covariance=np.eye(2)) for s in (inner.structure, None))
    V, W = inner.random_tangent_vector(K), inner.random_tangent_vector(K)
    VV, VW, WW = (whole.christoffel(K, *pair) - M.christoffel(K, *pair) for pair in ((V, V), (V, W), (W, W)))
    area = (M.norm(K, V) * M.norm(K, W)) ** 2 - M.inner_product(K, V, W) ** 2
    bending = (M.inner_product(K, VV, WW) - M.inner_product(K, VW, VW)) / area
    assert M.sectional_curvature(K, V, W) == pytest.approx(whole.sectional_curvature(K, V, W) + bending, 1e-7)

    own, ambient = (lqr_problem(manifold, np.eye(4), np.eye(2)) for manifold in (M, whole))
    normal = ambient.riemannian_gradient(K) - own.riemannian_gradient(K)
    extrinsic = M.projection(K, ambient.riemannian_hessian(K, V)) + M.weingarten(K, V, normal)
    assert_close(extrinsic, own.riemannian_hessian(K, V), 1e-8)


def test_euclidean_metric_is_flat():
    _, M, K = scene(0, 0, "tied", metric="euclidean")
    V, W = modest(M, K), modest(M, K)
    assert_close(M.exp(K, V), K + V, 1e-15)
    assert M.dist(K, K + V) == pytest.approx(np.linalg.norm(V)) and M.sectional_curvature(K, V, W) == 0


@pytest.mark.parametrize("metric", ["lyapunov", "euclidean"])
@pytest.mark.parametrize("speed", [2.001, 3, 4, 50, 1e6])
def test_a_geodesic_does_not_bounce_off_the_boundary(metric, speed):
    with pytest.raises(StabmanError, match="reaches the boundary"):
        StabilizingGains(Plant(1, 1), metric=metric).exp(2, -speed)


def test_a_geodesic_may_end_just_short_of_the_boundary():
    assert StabilizingGains(Plant(1, 1)).exp(2, -1.99)[0, 0] == pytest.approx(1 + 0.005**2, abs=1e-9)


def test_different_components():
    # s^3 + k s^2 + k s + (5 k - 6) is stable for 1.2 < k < 2 and for k > 3.
    M = StabilizingGains(Plant([[0, 1, 0], [0, 0, 1], [6, 0, 0]], [0, 0, 1], [5, 1, 1]))
    assert M.dist(1.3, 1.9) > 0
    with pytest.raises(StabmanError, match="different components"):
        M.log(1.5, 4)


def test_bad_input():
    M, K = example_one(False).manifold, DIAGONAL[0]
    for call in (M.exp, M.log, M.dist, M.pair_mean):
        with pytest.raises(NotStabilizingError):
            call(9 * np.eye(2), K)
    with pytest.raises(InputError, match="not tangent"):
        M.exp(K, np.ones((2, 2)))
    with pytest.raises(InputError, match="dependent"):
        M.sectional_curvature(K, np.eye(2), 2 * np.eye(2))


@pytest.mark.parametrize(
    "optimizer",
    [
        pymanopt.optimizers.NelderMead(max_iterations=10, verbosity=0),
        pymanopt.optimizers.ParticleSwarm(population_size=5, max_iterations=20, verbosity=0),
    ],
    ids=str,
)
def test_derivative_free_optimizers_of_pymanopt(optimizer):
    np.random.seed(0)
    problem = lqr_problem(StabilizingGains(Plant(-1, 1)), 3, 1)
    assert optimizer.run(problem).point[0, 0] == pytest.approx(1, abs=0.03)

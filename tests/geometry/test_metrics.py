"""Every kind of metric: its connection, its curvature and its geodesics."""

from functools import partial

import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import given, settings

from stabman import (
    InputError,
    Plant,
    StabilizingGains,
    abscissa_problem,
    check_derivatives,
    lqr_problem,
    models,
    solve_lyapunov,
)

from ..support import assert_close, both_domains, derivative, general_plant, riccati_gain, scene, seeds


def bumpy(K, U, V):
    return anp.sum(U * V * anp.exp(K)) + anp.sum(U * K) * anp.sum(V * K)


KINDS = {
    "lyapunov": {},
    "euclidean": {"metric": "euclidean"},
    "km": {"metric": "km"},
    "km of order 1": {"metric": "km", "order": 1},
    "lyapunov of order 1": {"order": 1},
    "function": {"metric": bumpy},
    "two plants": {"count": 2},
    "km of two plants": {"count": 2, "metric": "km"},
}
every_metric = pytest.mark.parametrize("kind", KINDS)


def place(seed, dt, count=1, order=0, **keywords):
    """A manifold of plants with feedthrough, a point, and four tangent vectors."""
    random = np.random.default_rng(seed)
    plants = [general_plant(random, dt, n=3 + k, radius=0.4, D=True) for k in range(count)]
    mask = np.ones((2 + order, 3 + order))
    mask[0, 1] = mask[1, 0] = 0
    M = StabilizingGains(plants, mask, order=order, seed=random, **keywords)
    K = 0.05 * mask * random.standard_normal(mask.shape)
    K[2:], K[:, 3:] = K[2:] + 0.3, K[:, 3:] + 0.1
    K[2:, 3:] = -0.5
    if abscissa_problem(M).cost(K) > -0.2:
        return place(seed + 1, dt, count, order, **keywords)
    return M, K, [V / np.linalg.norm(V) for V in mask * random.standard_normal((4, *mask.shape))]


@both_domains
@every_metric
@settings(max_examples=2)
@given(seed=seeds)
def test_the_connection_is_torsion_free_and_compatible(dt, kind, seed):
    M, K, (U, V, W, _) = place(seed, dt, **KINDS[kind])
    assert_close(M.christoffel(K, U, V), M.christoffel(K, V, U), 1e-9)
    turned = M.inner_product(K, M.christoffel(K, U, V), W) + M.inner_product(K, V, M.christoffel(K, U, W))
    assert turned == pytest.approx(derivative(lambda L: M.inner_product(L, V, W), K, U), rel=1e-6, abs=1e-8)
    problem = lqr_problem(M, 1, 1, over="mean")
    assert check_derivatives(problem, K).hessian_order > 2.6


@both_domains
@every_metric
@settings(max_examples=1)
@given(seed=seeds)
def test_the_curvature_and_its_symmetries(dt, kind, seed):
    M, K, (U, V, W, X) = place(seed, dt, **KINDS[kind])
    R, product = partial(M.curvature, K), partial(M.inner_product, K)

    def second(U, V):
        return derivative(lambda L: M.christoffel(L, V, W), K, U) + M.christoffel(
            K, U, M.christoffel(K, V, W)
        )

    assert_close(first := R(U, V, W), second(U, V) - second(V, U), 1e-5)
    assert_close(-R(V, W, U) - R(W, U, V), first, 1e-7)  # Bianchi
    assert product(first, X) == pytest.approx(-product(R(U, V, X), W), 1e-6)
    assert product(first, X) == pytest.approx(product(R(W, X, U), V), 1e-6)
    area = product(U, U) * product(V, V) - product(U, V) ** 2
    assert product(R(U, V, V), U) / area == pytest.approx(M.sectional_curvature(K, U, V), 1e-6)


@pytest.mark.parametrize("kind", ["lyapunov", "km", "function"])
def test_ricci_is_the_trace_of_the_curvature(kind):
    M, K, (V, W, _, _) = place(0, 0, **KINDS[kind])
    basis = M.structure.basis
    v, w = (np.tensordot(basis, X) for X in (V, W))
    assert v @ M.ricci_tensor(K) @ w == pytest.approx(
        sum(np.vdot(E, M.curvature(K, E, V, W)) for E in basis), 1e-7
    )
    assert v @ M.metric_matrix(K) @ w == pytest.approx(M.inner_product(K, V, W))


@every_metric
def test_log_inverts_exp(kind):
    M, K, (V, *_) = place(1, kind < "l", **KINDS[kind])
    assert_close(M.log(K, M.exp(K, 0.05 * V)), 0.05 * V, 1e-6)


@both_domains
@settings(max_examples=2)
@given(seed=seeds)
def test_the_lyapunov_metric_as_a_function(dt, seed):
    _, M, K = scene(seed, dt, "tied")
    plant, closed = M.plant, StabilizingGains(M.plant, M.structure)

    def metric(K, U, V):
        Y = solve_lyapunov(plant.A - plant.B @ K @ plant.C, np.eye(4), dt=dt)
        return anp.sum(U * (V @ plant.C @ Y @ plant.C.T))

    own, (U, V, W) = (
        StabilizingGains(plant, M.structure, metric=metric),
        (M.random_tangent_vector(K) for _ in range(3)),
    )
    for method, arguments in (
        ("metric_matrix", ()),
        ("christoffel", (U, V)),
        ("curvature", (U, V, W)),
        ("ricci_tensor", ()),
    ):
        assert_close(getattr(own, method)(K, *arguments), getattr(closed, method)(K, *arguments), 1e-8)
    assert_close(*(lqr_problem(each, 1, 1).riemannian_hessian(K, V) for each in (own, closed)), 1e-9)


def test_the_hyperbolic_plane():
    M = StabilizingGains(
        Plant([[0, 1], [0, 0]], [0, 1]), metric=lambda K, U, V: anp.sum(U * V) / K[0, 1] ** 2
    )
    assert M.sectional_curvature([2, 3], [1, 0], [1, 1]) == pytest.approx(-1)
    assert M.scalar_curvature([2, 3]) == pytest.approx(-2) and M.dist([1, 1], [1, np.e]) == pytest.approx(
        1, 1e-8
    )
    assert M.dist([1, 1], [9, 2]) == pytest.approx(np.arccosh(1 + 65 / 4), 1e-8)


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (lambda K, U, V: U[0, 0] * V[0, 0] - U[0, 1] * V[0, 1], "not positive definite"),
        (lambda K, U, V: anp.sum(U * V) + U[0, 0] * V[0, 1], "not symmetric"),
        (lambda K, U, V: U * V, "one finite number"),
        ("riemann", "metric must be"),
    ],
)
def test_bad_metrics(metric, message):
    with pytest.raises(InputError, match=message):
        StabilizingGains(Plant([[0, 1], [0, 0]], [0, 1]), metric=metric).norm([1, 1], [1, 0])


@pytest.mark.parametrize("k", [1e8, 1e-7, 2e-8, 1e-8, 5e-9])
def test_distances_over_many_decades(k):
    assert StabilizingGains(Plant(0, 1)).dist(1, k) == pytest.approx(np.sqrt(2) * abs(np.sqrt(k) - 1), 1e-7)


def test_from_one_end_of_the_set_to_the_other():
    assert StabilizingGains(Plant(0, 1, dt=True)).dist(-0.999999, 0.999999) == pytest.approx(
        2 * np.arcsin(0.999999), 1e-7
    )


def test_between_riccati_gains_of_a_chain():
    plant = models.mass_spring(12)
    gains = [riccati_gain(plant.A, plant.B, np.eye(24), r * np.eye(12), 0) for r in (1, 0.01)]
    assert StabilizingGains(plant).dist(*gains) == pytest.approx(16.0964097, 1e-7)

import numpy as np
import pymanopt
import pytest
import scipy.linalg
from hypothesis import given

from stabman import InputError, NotStabilizingError, Plant, StabilizingGains, Structure, models

from ..support import (
    assert_close,
    both_domains,
    definite,
    derivative,
    every_structure,
    growth,
    loop_matrix,
    lyapunov,
    scene,
    seeds,
)

every_metric = pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": ["input_weight"]},
        {"family": ["gain_covariance"]},
        {"family": ["input_weight", "gain_covariance"], "D": True, "E": True},
    ],
    ids=["plain", "Theta", "Sigma2", "all"],
)


@both_domains
def test_metric_is_the_formula(dt):
    random = np.random.default_rng(0)
    plant = models.random_plant(4, 2, 3, dt=dt, radius=0.3, seed=random)
    Sigma, Theta, Sigma2 = definite(random, 4), definite(random, 2), definite(random, 2)
    M = StabilizingGains(plant, covariance=Sigma, input_weight=Theta, gain_covariance=Sigma2)
    K, U, V = 0.05 * random.standard_normal((3, 2, 3))
    Y = lyapunov(loop_matrix(plant, K), Sigma + plant.C.T @ K.T @ Sigma2 @ K @ plant.C, dt)
    assert isinstance(M, pymanopt.manifolds.manifold.Manifold)
    assert M.inner_product(K, U, V) == pytest.approx(
        np.trace(U.T @ Theta @ V @ plant.C @ Y @ plant.C.T), 1e-12
    )


@both_domains
@every_structure
@every_metric
@given(seed=seeds)
def test_connection_is_that_of_levi_civita(dt, kind, options, seed):
    _, M, K = scene(seed, dt, kind, **options)
    U, V, W = (M.random_tangent_vector(K) for _ in range(3))

    def slope(X, Y, Z):
        return derivative(lambda L: M.inner_product(L, Y, Z), K, X)

    def lowered(X, Y, Z):
        return M.inner_product(K, M.christoffel(K, X, Y), Z)

    assert_close(M.christoffel(K, U, V), M.christoffel(K, V, U), 1e-10)
    assert lowered(U, V, W) + lowered(U, W, V) == pytest.approx(slope(U, V, W), abs=1e-7)
    assert 2 * lowered(U, V, W) == pytest.approx(slope(U, V, W) + slope(V, U, W) - slope(W, U, V), abs=1e-7)


@both_domains
@every_structure
@every_metric
@given(seed=seeds)
def test_projection_is_idempotent_and_self_adjoint(dt, kind, options, seed):
    random, M, K = scene(seed, dt, kind, **options)
    U, V = random.standard_normal((2, 2, 3))
    PU, PV = M.projection(K, U), M.projection(K, V)
    assert M.structure.contains(K + PU)
    assert_close(M.projection(K, PU), PU, 1e-10)
    assert M.inner_product(K, PU, V) == pytest.approx(M.inner_product(K, U, PV), rel=1e-9)


@pytest.mark.parametrize(("m", "share", "tied"), [(30, 0.2, False), (8, 0.7, False), (45, 0.9, True)])
@pytest.mark.parametrize("weighted", [False, True])
def test_large_projections_leave_an_orthogonal_remainder(m, share, tied, weighted):
    random = np.random.default_rng(0)
    mask = random.uniform(size=(m, 50)) < share
    structure = Structure.tied(mask * (np.arange(mask.size) % 1900 + 1).reshape(m, 50)) if tied else mask
    plant = models.random_plant(50, m, radius=0.5, seed=0)
    M = StabilizingGains(plant, structure, input_weight=definite(random, m) if weighted else None, seed=0)
    K, V = np.zeros((m, 50)), random.standard_normal((m, 50))
    assert abs(M.inner_product(K, V - M.projection(K, V), M.random_tangent_vector(K))) < 1e-10


@both_domains
@every_structure
def test_full_symbols_contract_to_christoffel(dt, kind):
    random, M, K = scene(0, dt, kind, D=True)
    basis, (u, v) = M.structure.basis, random.standard_normal((2, M.dim))
    contracted = np.einsum("kij,i,j,kab->ab", M.christoffel_symbols(K), u, v, basis)
    assert_close(contracted, M.christoffel(K, np.tensordot(u, basis, 1), np.tensordot(v, basis, 1)), 1e-9)


@both_domains
@every_structure
@pytest.mark.parametrize("D", [False, True])
@given(seed=seeds)
def test_each_step_below_a_certificate_is_stabilizing(dt, kind, D, seed):
    _, M, K = scene(seed, dt, kind, D=D)
    V = M.random_tangent_vector(K)
    tight, norm = M.certificate(K, V), M.certificate(K, V, "norm")
    assert norm > 0 and (dt or norm <= tight * (1 + 1e-9))
    for t in np.linspace(0, 0.9999, 12) * min(max(tight, norm), 1e6):
        assert growth(M.plant, K + t * V) < 0


@both_domains
def test_tight_certificate_is_where_the_proof_ends(dt):
    _, M, K = scene(1, dt, "free")
    V, P = M.random_tangent_vector(K), lyapunov(loop_matrix(M.plant, K).T, np.eye(4), dt)
    F = loop_matrix(M.plant, K + M.certificate(K, V) * V)
    assert scipy.linalg.eigvalsh(F.T @ P @ F - P if dt else F.T @ P + P @ F)[-1] == pytest.approx(
        0, abs=1e-10
    )


@both_domains
@every_structure
def test_retraction_and_random_points_stay_inside(dt, kind):
    _, M, K = scene(2, dt, kind)
    V = M.random_tangent_vector(K)
    assert_close(M.retraction(K, 1e-3 * V), K + 1e-3 * V, 1e-14)
    for point in (M.retraction(K, 1e6 * V), M.retraction(K, np.nan * V), M.random_point()):
        assert growth(M.plant, point) < 0 and M.structure.contains(point)


def test_random_point_of_an_unstable_plant():
    plant = models.random_plant(5, 3, 4, radius=1.5, seed=0)
    assert growth(plant, StabilizingGains(plant, seed=0).random_point()) < 0


def test_redundant_sensors_and_a_singular_covariance_still_give_a_metric():
    M = StabilizingGains(Plant(-np.eye(2), np.eye(2), [[1, 0], [2, 0], [0, 1]]), covariance=np.diag([1, 0]))
    K, basis = np.zeros((2, 3)), M.structure.basis
    assert np.linalg.eigvalsh([[M.inner_product(K, U, V) for U in basis] for V in basis])[0] > 1e-8


def test_errors():
    M = StabilizingGains(Plant(1, 1))
    assert M.contains(2) and not M.contains(0.5) and not M.contains(np.nan)
    with pytest.raises(NotStabilizingError, match=r"eigenvalue 0\.5"):
        M.christoffel(0.5, 1, 1)
    with pytest.raises(InputError, match="kind must be"):
        M.certificate(2, 1, "best")
    with pytest.raises(InputError, match=r"christoffel\(K, V, W\)"):
        StabilizingGains(models.random_plant(40, 10, seed=0)).christoffel_symbols(np.zeros((10, 40)))

"""The compiled kernels and the NumPy path, against each other and against SciPy."""

import numpy as np
import pytest
import scipy.linalg

import stabman
from stabman.linalg import compiled
from stabman.linalg.domain import domain_of
from stabman.linalg.equations.lyapunov import Lyapunov
from stabman.linalg.frequency.level_set import crossing_candidates
from stabman.linalg.frequency.singular import followed_lengths, singular_pieces, top_triplets
from stabman.linalg.frequency.structured import worst_perturbation
from stabman.optimizers.objective import Objective
from stabman.systems.algebra import closed_with
from stabman.systems.norms.transfer import Transfer
from tests.support import assert_close, both_domains, lyapunov


@pytest.fixture
def on_both_paths(monkeypatch):
    if compiled.kernels is None:
        pytest.skip("the kernels were not built")

    def results(function):
        for limit in (compiled.kernels.MAX_STATES, -1):
            monkeypatch.setattr(compiled, "limit", limit)
            yield function()

    return results


def system(kind, n, dt):
    """Stable matrices, and units of the states."""
    random = np.random.default_rng([n, dt])
    A = stabman.models.random_plant(n, 1, dt=dt, seed=random).A
    if kind == "defective":
        U = np.linalg.qr(random.standard_normal((n, n)))[0]
        A = U @ ((0.5 if dt else -1) * np.eye(n) + 0.4 * np.eye(n, k=1)) @ U.T
    units = np.logspace(-8, 8, n) if kind == "badly scaled" else np.ones(n)
    return A, *map(random.standard_normal, [(n, 2), (3, n), (3, 2)]), units


cases = pytest.mark.parametrize(
    ("kind", "n"), [(kind, n) for kind in ("random", "defective", "badly scaled") for n in (1, 2, 7, 20)]
)


@both_domains
@cases
def test_lyapunov_equations(on_both_paths, kind, n, dt):
    A, B, _, _, units = system(kind, n, dt)
    F, square = units[:, None] * A / units, np.outer(units, units)
    for Y in on_both_paths(lambda: Lyapunov(F, domain_of(dt)).solve(B @ B.T * square)):
        assert_close(Y / square, lyapunov(A, B @ B.T, dt), 1e-11)
    for P in on_both_paths(lambda: Lyapunov(F, domain_of(dt)).solve(B @ B.T / square, transpose=True)):
        assert_close(P * square, lyapunov(A.T, B @ B.T, dt), 1e-11)


@both_domains
@cases
def test_responses_and_peaks(on_both_paths, kind, n, dt):
    A, B, C, D, units = system(kind, n, dt)
    scaled, domain = (units[:, None] * A / units, units[:, None] * B, C / units, D), domain_of(dt)
    expected = [C @ np.linalg.solve(s * np.eye(n) - A, B) + D for s in domain.boundary(np.arange(3.0))]
    for found in on_both_paths(lambda: Transfer(*scaled, domain).matrices(np.arange(3.0))):
        assert_close(found, expected, 1e-10)
    first, second = on_both_paths(lambda: stabman.hinf_norm(stabman.StateSpace(*scaled, dt=dt)))
    assert first == pytest.approx(second, rel=2e-9) and first >= np.linalg.norm(expected[0], 2) * (1 - 1e-9)


@both_domains
@cases
@pytest.mark.parametrize("mask", [np.ones((2, 3)), [[1, 0, 1], [0, 1, 1]]], ids=["full", "masked"])
def test_quadratic_costs(on_both_paths, kind, n, dt, mask):
    A, B, C, D, units = system(kind, n, dt)
    A, B, C = units[:, None] * A / units, units[:, None] * B, C / units
    plant = stabman.Plant(A, B, C, B1=B, C1=C, D12=D * dt, D21=D[::-1], D11=D * dt, dt=dt)

    def slopes():
        M = stabman.StabilizingGains(plant, np.array(mask, bool), covariance=units**2)
        problems = stabman.lqr_problem(M, units**-2.0, 1), stabman.h2_problem(M)
        probes = [Objective(problem).start(np.zeros((2, 3))) for problem in problems]
        return [(probe.gradient, probe.stationarity) for probe in probes]

    for first, second in zip(*on_both_paths(slopes), strict=True):
        assert_close(first[0], second[0], 1e-10)
        assert first[1] == pytest.approx(second[1], rel=1e-4)  # the model of a small plant is singular


@both_domains
@pytest.mark.parametrize("n", [12, 70])
def test_crossings_of_a_level(on_both_paths, dt, n):
    A, B, C, D, _ = system("random", n, dt)
    domain, poles = domain_of(dt), np.linalg.eigvals(A)
    grid = np.linspace(0, 3, 300)
    gains = np.linalg.norm(Transfer(A, B, C, 0 * D, domain).matrices(grid), 2, axis=(1, 2))
    level = (gains.max() + gains.min()) / 2
    crossed = grid[np.flatnonzero(np.diff(gains > level))]
    for found in on_both_paths(lambda: crossing_candidates(A, B, C, 0 * D, level, domain, poles)):
        assert len(crossed) and all(((w <= found) & (found <= w + grid[1])).any() for w in crossed)


def test_bfgs_beyond_its_memory(on_both_paths):
    plant = stabman.models.random_plant(6, 2, 3, seed=0)

    def iterates():
        problem = stabman.lqr_problem(stabman.StabilizingGains(plant), 1, 1)
        result = stabman.BFGS(3, max_iterations=8).run(problem, initial_point=np.zeros((2, 3)))
        return [record.point for record in result.history]

    first, second = on_both_paths(iterates)
    assert len(first) == 9
    assert_close(first, second, 1e-8)


def test_a_loop_that_is_nearly_deadbeat(on_both_paths):
    F = np.array([[0, 1], [1e-20, 1e-10]])
    for Y in on_both_paths(lambda: Lyapunov(F, domain_of(True)).solve(np.eye(2))):
        assert_close(Y, scipy.linalg.solve_discrete_lyapunov(F, np.eye(2)), 1e-14)


@pytest.mark.parametrize("shape", [(0, 2, 2), (3, 1, 4), (3, 5, 2), (2, 12, 12)])
def test_singular_values(on_both_paths, shape):
    G = np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j]
    for values, left, right in on_both_paths(lambda: top_triplets(G)):
        assert_close(values, np.linalg.svd(G)[1][:, 0], 1e-13)
        assert_close(np.einsum("fi,fij,fj->f", left, G, right), values, 1e-13)


def test_empty_systems(on_both_paths):
    static = stabman.StateSpace(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((1, 0)), [[3, 4]])
    silent = stabman.StateSpace(-np.eye(2), np.zeros((2, 0)), np.ones((1, 2)))
    assert list(on_both_paths(lambda: (stabman.hinf_norm(static), stabman.hinf_norm(silent)))) == [(5, 0)] * 2
    assert compiled.kernels.Schur(np.zeros((0, 0)), False).solve(np.zeros((0, 0)), False).shape == (0, 0)


def test_a_design_and_the_report_of_the_path(on_both_paths, capsys):
    plant = stabman.models.random_plant(4, 1, 2, seed=0).with_lqg_channels()
    first, second = on_both_paths(
        lambda: (stabman.show_config(), stabman.design_hinf(plant, starts=2))[1].cost
    )
    assert first == pytest.approx(second, rel=1e-6)
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines() if "kernels" in line] == [
        "compiled,",
        "NumPy",
    ]


@pytest.mark.parametrize("seed", range(5))
def test_the_scan_tells_close_singular_values_apart(on_both_paths, seed):
    """At an optimum they nearly tie, and a search exploits any peak that the scan underrates."""
    U = np.linalg.qr(np.random.default_rng(seed).standard_normal((3, 3)))[0]
    A = scipy.linalg.block_diag(-1, -1e3, [[-0.05, 1], [-1, -0.05]])
    B, C = np.vstack([U, np.zeros(3)]), np.hstack([U.T * [1, 980, 0.098], np.zeros((3, 1))])
    for found in on_both_paths(lambda: Transfer(A, B, C, 0 * U, domain_of(0)).local_peaks(confirm=False)):
        assert found.values[0] == pytest.approx(1, 1e-12) and found.frequencies[0] == 0


def test_pieces_of_a_singular_value(on_both_paths):
    random = np.random.default_rng(0)
    G, L, R, old = (
        random.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((3, 4, 3), (3, 4, 2), (3, 5, 3), (2, 3))
    )
    V = random.standard_normal((2, 5))
    power = (np.linalg.matrix_power(G.conj().mT @ G, 4)[:2] @ old[:, :, None])[:, :, 0]
    for lengths, slopes, b in on_both_paths(lambda: singular_pieces(G, L, R, G, old)):
        assert np.allclose(b[:2], power / np.linalg.norm(power, axis=1, keepdims=True), 0, 1e-13)
        assert lengths[2] == pytest.approx(np.linalg.norm(G[2], 2), rel=1e-12)
        ahead, here, behind = (
            np.linalg.norm((G + t * L @ V @ R) @ b[:, :, None], axis=(1, 2)) for t in (1e-6, 0, -1e-6)
        )
        assert np.allclose(lengths, here, 1e-13)
        assert np.allclose(np.tensordot(slopes, V), (ahead - behind) / 2e-6)
    for found in on_both_paths(lambda: followed_lengths(G[:2].mT, old)):
        assert np.allclose(found, lengths[:2], 1e-13)


@pytest.mark.parametrize(
    ("form", "free"), [(None, [0]), ("schur", [2]), ("schur", [-1]), ("schur", [0, 1, 1]), ("schur", None)]
)
def test_the_slope_checks_its_arguments(form, free):
    if compiled.kernels is None:
        pytest.skip("the kernels were not built")
    F, B, one = -np.eye(2), np.ones((2, 1)), np.eye(2)
    form = form and compiled.kernels.Schur(F, False)
    free = free and np.array(free)
    with pytest.raises((TypeError, ValueError)):
        compiled.kernels.Slope(form, F, B, one, one, one, B.T, np.eye(1), None, one, free, 0.0)


@both_domains
@pytest.mark.parametrize("n", [3, 12, 40])
def test_the_twins_find_the_same_local_peaks(on_both_paths, n, dt):
    A, B, C, D, _ = system("random", n, dt)
    first, second = on_both_paths(lambda: Transfer(A, B, C, 0.1 * D, domain_of(dt)).local_peaks(0.5))
    assert_close(first.values, second.values, 1e-9)
    assert np.allclose(first.frequencies, second.frequencies, 1e-6)
    assert_close(first.near_active, second.near_active, 1e-9)


@pytest.mark.parametrize(("shape", "count"), [((2, 2), 1), ((4, 4), 2), ((4, 6), 3)])
def test_the_worst_scalar_perturbations(on_both_paths, shape, count):
    N = np.random.default_rng(0).standard_normal((20, *shape, 2)) @ [0.15, 0.15j]
    first, second = on_both_paths(
        lambda: top_triplets(closed_with(N, worst_perturbation(N, [(1, 1)] * count, 1e-12)))[0]
    )
    assert_close(first, second, 1e-8)

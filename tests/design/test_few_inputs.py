"""Large plants with few inputs whose poles, or whose E, are awkward. The values are from dense equations."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from stabman import LowRank, Plant, StabilizationError, design_lqr

N = 1010
ONES = np.ones((N, 1))


def diagonal_plant(leading, B, **keywords):
    poles = np.r_[leading, -np.linspace(1, 9, N - len(leading))]
    return Plant(sp.diags_array(poles), B, **keywords)


def test_an_early_end_reports_the_cost_of_its_gain():
    plant = Plant(sp.eye_array(N, k=-1), np.eye(N, 1), dt=True)
    design = design_lqr(plant, LowRank(np.eye(1, N, N - 1)), 1, callback=lambda record: record.iteration > 1)
    loop = sp.csr_array(plant.A - plant.B @ design.gain)
    # From the identity covariance, the cost is the sum of squares of these two rows, carried along the loop.
    cost, rows = 0.0, np.vstack([np.eye(1, N, N - 1), design.gain])
    while abs(rows).max() > 1e-9:
        cost += np.sum(rows**2)
        rows = rows @ loop
    assert design.cost == pytest.approx(cost, rel=1e-6) and cost >= N


def test_a_double_unstable_pole():
    B = np.vstack([np.eye(2), np.ones((N - 2, 2))])
    design = design_lqr(diagonal_plant([1, 1], B), LowRank(np.r_[1, 0.3, np.ones(N - 2)][None]), 1)
    assert design.method == "low-rank" and design.cost == pytest.approx(155176.28, rel=1e-6)


@pytest.mark.parametrize("poles", [[1, 1, 1], [1 + 1e-13, 1, 9], [0.4, 0.4]])
def test_repeated_unstable_poles(poles):
    n, m = 120, len(poles)
    A = np.diag(np.r_[poles, -np.linspace(1, 9, n - m)])
    B = np.vstack([np.eye(m), np.ones((n - m, m))])
    design = design_lqr(Plant(sp.csr_array(A), B), LowRank(np.ones((1, n))), 1, method="low-rank")
    P = scipy.linalg.solve_continuous_are(A, B, np.ones((n, n)), np.eye(m))
    assert design.cost == pytest.approx(np.trace(P), rel=1e-6)


@pytest.mark.parametrize(
    ("poles", "B", "C"),
    [
        ([1], ONES - np.eye(N, 1), ONES),
        ([0], ONES - np.eye(N, 1), ONES),
        ([0.37], ONES - np.eye(N, 1), ONES - np.eye(N, 1)),
        ([2, 2], ONES, ONES),
    ],
)
def test_an_unstable_mode_out_of_reach(poles, B, C):
    with pytest.raises(StabilizationError, match="no input reaches"):
        design_lqr(diagonal_plant(poles, B), LowRank(C.T), 1)


def test_the_margin_after_a_pole_at_zero_has_been_moved():
    poles = -np.linspace(1, 9, N)
    poles[0] = 0
    design = design_lqr(Plant(sp.diags_array(poles), ONES), LowRank(ONES.T), 1)
    assert design.stability_margin == pytest.approx(0.003609, rel=2e-4)


def test_the_margin_under_convection():
    A = sp.diags_array([0.3, -1, 0.5], offsets=[-1, 0, 1], shape=(N, N))
    design = design_lqr(Plant(A, np.eye(N, 1)), LowRank(np.eye(1, N)), 1)
    assert 0.2 <= design.stability_margin <= 0.2255


def power_system(algebraic, poles):
    ties = sp.csr_array((np.ones(10), (range(10), np.arange(10) * (algebraic // 10))), (10, algebraic))
    grid = sp.diags_array([1, -2.1, 1], offsets=[-1, 0, 1], shape=(algebraic, algebraic))
    A = sp.block_array([[sp.diags_array(poles), ties], [ties.T, grid]])
    return A, sp.diags_array(np.r_[np.ones(10), np.zeros(algebraic)])


def test_an_e_of_index_one():
    A, E = power_system(1200, -np.arange(1.0, 11))
    on_the_ten = E.diagonal()[:, None]
    design = design_lqr(Plant(A, on_the_ten, E=E), LowRank(on_the_ten.T), 1)
    assert design.method == "low-rank" and design.cost == pytest.approx(0.830145108, rel=1e-7)
    assert design.stability_margin > 0


@pytest.mark.parametrize("dt", [0, 1])
def test_algebraic_states_that_are_driven_and_weighted(dt):
    A, E = power_system(200, -np.linspace(0.4, 2.3, 10))
    B, C = np.random.default_rng(0).standard_normal((2, 210, 2)) / 10
    design = design_lqr(Plant(A, B, E=E, dt=dt), LowRank(C.T), 1, method="low-rank")

    A = A.toarray()
    algebraic = -np.linalg.solve(A[10:, 10:], np.hstack([A[10:, :10], B[10:]]))
    F, G = np.hsplit(np.hstack([A[:10, :10], B[:10]]) + A[:10, 10:] @ algebraic, [10])
    H, J = np.hsplit(np.pad(C[:10].T, ((0, 0), (0, 2))) + C[10:].T @ algebraic, [10])
    solve = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    P = solve(F, G, H.T @ H, np.eye(2) + J.T @ J, s=H.T @ J)
    assert design.cost == pytest.approx(np.trace(P), rel=1e-6)
    poles = np.linalg.eigvals(F - G @ design.gain[:, :10])
    assert design.stability_margin == pytest.approx(
        1 - abs(poles).max() if dt else -poles.real.max(), rel=1e-5
    )

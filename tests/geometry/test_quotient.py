"""Controllers with states, and changes of their basis."""

import control
import numpy as np
import pymanopt
import pytest
import scipy.linalg
from hypothesis import given, settings

from stabman import BFGS, QRNPO, NaturalGradient, Plant, StabilizingGains, design_h2, h2_problem, models
from stabman.geometry.design_problem import as_design_problem
from stabman.search.starts.regulators import neutral_weights, regulator_gain
from stabman.systems.forms import realization_of

from ..support import assert_close, both_domains, definite, derivative, general_plant, seeds

ROOT5 = np.sqrt(5)
DOYLE = Plant(
    [[1, 1], [0, 1]],
    [0, 1],
    [1, 0],
    B1=[[ROOT5, 0], [ROOT5, 0]],
    C1=[[ROOT5, ROOT5], [0, 0]],
    D12=[0, 1],
    D21=[0, 1],
)
OPTIMUM = np.array([[0.0, 5, 5], [5, -4, 1], [5, -10, -4]])


def doyle(**keywords):
    return StabilizingGains(DOYLE, order=2, strictly_proper=True, **{"metric": "km", **keywords})


def moved(K, T, order=2):
    m, p = np.subtract(K.shape, order)
    return scipy.linalg.block_diag(np.eye(m), T) @ K @ scipy.linalg.block_diag(np.eye(p), np.linalg.inv(T))


def placed(poles):
    A, B, C = DOYLE.A, DOYLE.B, DOYLE.C
    F, L = control.place(A, B, poles), control.place(A.T, C.T, 1.5 * np.array(poles)).T
    return np.block([[0, F], [L, A - B @ F - L @ C]])


def test_the_values_on_doyles_plant():
    M, V, T = doyle(), 1.0 * (OPTIMUM != 0), np.array([[100, 1], [0, 0.01]])
    assert h2_problem(M).cost(OPTIMUM) ** 2 == pytest.approx(750)
    assert M.norm(OPTIMUM, V) ** 2 == pytest.approx(6852.12191, 1e-9)
    assert M.norm(moved(OPTIMUM, T), moved(V, T)) ** 2 == pytest.approx(6852.12191, 1e-8)
    assert np.array_equal(M.point(M.controller(OPTIMUM)), OPTIMUM)


def test_vertical_and_horizontal():
    M, K = doyle(seed=0), placed([-1, -2])
    vertical, V = M.vertical_basis(K), M.random_tangent_vector(K)
    horizontal = M.horizontal_projection(K, V)
    assert vertical.shape == (4, 3, 3)
    for U in vertical:
        assert abs(M.inner_product(K, U, horizontal)) < 1e-9 * M.norm(K, U)
        assert abs(derivative(lambda L: M.controller(L).to_control()(1j), K, U)) < 1e-7
    assert np.linalg.matrix_rank(np.reshape([*vertical, V - horizontal], (5, -1)), 1e-10) == 4
    modal = StabilizingGains(Plant(-1, 1, 1), [[1, 1, 1], [1, 1, 0], [1, 0, 1]], order=2)
    assert (
        len(modal.vertical_basis([[0, 1, 1], [1, -1, 0], [1, 0, -2]])) == 2
    )  # only scalings keep it diagonal


@both_domains
@settings(max_examples=3)
@given(seed=seeds)
def test_nothing_depends_on_the_basis(dt, seed):
    random = np.random.default_rng(seed)
    plant, T = general_plant(random, dt, radius=0.3, D=True), definite(random, 2) * [1, 30]
    M, K = (
        StabilizingGains(plant, order=2, strictly_proper=True, metric="km"),
        0.1 * random.standard_normal((4, 5)),
    )
    K[:2, :3], K[2:, 3:] = 0, [[-0.4, 0.3], [-0.3, -0.4]]
    V = M.structure.project(random.standard_normal((4, 5)))
    assert M.norm(moved(K, T), moved(V, T)) == pytest.approx(M.norm(K, V), 1e-9)
    ends = [
        NaturalGradient(max_iterations=4).run(h2_problem(M), initial_point=start).point
        for start in (K, moved(K, T))
    ]
    assert_close(ends[1], moved(ends[0], T), 1e-7)


@pytest.mark.parametrize("poles", [[-1, -2], [-3 + 1j, -3 - 1j]])
@pytest.mark.parametrize("kind", [pymanopt.optimizers.TrustRegions, pymanopt.optimizers.ConjugateGradient])
def test_pymanopt_reaches_doyles_optimum(kind, poles):
    assert kind(verbosity=0).run(h2_problem(doyle()), initial_point=placed(poles)).cost ** 2 == pytest.approx(
        750, 1e-8
    )


@pytest.mark.parametrize("poles", [[-1, -2], [-3 + 1j, -3 - 1j]])
def test_qrnpo_converges_quadratically_in_the_horizontal_space(poles):
    M = doyle()
    result = QRNPO().run(h2_problem(M), initial_point=placed(poles))
    assert result.converged and result.cost**2 == pytest.approx(750, 1e-11)
    errors = [record.stationarity for record in result.history]
    # The factor before the square is the plant's own, and depends on the direction of approach: it is 12 from
    # the first start and 1.3 from the second. Linear convergence at a rate of 0.01 would give 50 or more.
    assert 1e-5 < errors[-3] < 2e-4 and errors[-2] < 15 * errors[-3] ** 2
    assert errors[-1] < 100 * errors[-2] ** 2 + 1e-13
    step = (last := result.history[-2].point) - (K := result.history[-3].point)
    assert_close(M.horizontal_projection(K, step), last - K, 1e-6)


def test_a_controller_that_is_not_minimal_has_a_metric():
    M = StabilizingGains(Plant(-1, 1, 1), order=1, metric="km")
    assert np.linalg.eigvalsh(M.metric_matrix([[0, 0], [0, -1]])).min() > 0


@pytest.mark.parametrize("states", [20, 30, 40])
def test_a_controller_of_order_ten(states):
    """From the truncation of an LQG controller for other weights."""
    plant = models.random_plant(states, 3, 3, dt=True, seed=states // 10 - 2).with_lqg_channels()
    start = regulator_gain(as_design_problem(plant, None, 10, True), neutral_weights(realization_of(plant)))
    design = design_h2(plant, order=10, strictly_proper=True, initial=start)
    assert design.converged and len(design.history) <= 201


def test_a_given_controller_is_balanced():
    U = np.linalg.qr([[1, 2], [3, 1]])[0]
    design = design_h2(
        DOYLE, order=2, initial=moved(placed([-1, -2]), U * [1e3, 1e-3] @ U.T), optimizer=BFGS()
    )
    assert design.cost**2 == pytest.approx(750, 1e-8)

"""Modes on the stability boundary that no gain moves, on the manifold, in `stabilize` and in constraints."""

import numpy as np
import pytest
import scipy.sparse as sp

import stabman
from stabman import LowRank, Plant, StabilizationError, StabilizingGains, design_lqr, lqr_problem, stabilize

PAIR = Plant(np.zeros((2, 2)), [1, -1], C=[1, -1])
DIFFERENCE = np.array([[1, -1], [-1, 1]])
AXIS = Plant([[0, 0, 0], [0, 0, 0.5], [0, 0, 0]], [0, 0, 1])
METHODS = pytest.mark.parametrize("method", ["dense", "sampled"])


@METHODS
def test_the_design_the_manifold_and_stabilize_agree(method):
    design = design_lqr(PAIR, DIFFERENCE, 1, method=method)
    M = StabilizingGains(PAIR, set_aside=True, method=method)
    stabilized = stabilize(PAIR, set_aside=True, method=method)
    assert design.set_aside == M.set_aside == stabilized.set_aside == (0,)
    assert design.cost == pytest.approx(1, rel=1e-3)
    assert M.contains(design.gain) and M.contains(stabilized.gain) and not M.contains(-design.gain)
    assert 0 < stabilized.stability_margin <= 2 * stabilized.gain.sum() * (1 + 1e-9)
    found = stabman.BFGS().run(lqr_problem(M, DIFFERENCE, 1), initial_point=M.random_point())
    assert (found.point.sum(), found.cost) == pytest.approx((1, 1), rel=1e-4)


@METHODS
def test_without_the_keyword_the_errors_name_it(method):
    with pytest.raises(StabilizationError, match="set_aside=True"):
        stabilize(PAIR, method=method)
    M = StabilizingGains(PAIR, method=method)
    assert not M.contains(np.eye(1))
    with pytest.raises(StabilizationError, match="set_aside=True"):
        M.random_point()
    with pytest.raises(stabman.NotStabilizingError, match="set_aside=True"):
        M.norm(np.eye(1), np.eye(1))


@METHODS
def test_a_cost_that_sees_and_excites_the_mode_is_refused(method):
    with pytest.raises(StabilizationError, match="unexcited"):
        lqr_problem(StabilizingGains(PAIR, set_aside=True, method=method), 1, 1)
    with pytest.raises(StabilizationError, match="unexcited"):
        design_lqr(PAIR, 1, 1, method=method)
    unexcited = StabilizingGains(PAIR, covariance=DIFFERENCE, set_aside=True, method=method)
    assert lqr_problem(unexcited, 1, 1).cost(np.eye(1)) == pytest.approx(1.5)


def test_a_constraint_on_that_manifold():
    M = StabilizingGains(PAIR, set_aside=True)
    design = design_lqr(PAIR, DIFFERENCE, 1, constraints=[(lqr_problem(M, DIFFERENCE, 0), 0.4)])
    assert (design.gain.item(), design.cost) == pytest.approx((1.25, 1.025), rel=1e-5)


def test_the_norms_on_that_manifold():
    plant = Plant(PAIR.A, PAIR.B, PAIR.C, B1=np.eye(2), C1=[[1, -1], [0, 0]], D12=[0, 1])
    M = StabilizingGains(plant, set_aside=True)
    assert stabman.h2_problem(M).cost(np.eye(1)) == pytest.approx(1)
    assert stabman.hinf_problem(M).cost(np.eye(1)) == pytest.approx(1)


@METHODS
def test_a_measured_mode_that_no_input_reaches(method):
    design = design_lqr(AXIS, [0, 1, 1], 1, method=method)
    assert design.cost == pytest.approx(4.2426407, rel=1e-7 if method == "dense" else 1e-3)
    assert design.set_aside == (0,) and design.gain[0, 0] == 0


@METHODS
def test_that_mode_in_another_basis(method):
    T = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    plant = Plant(T @ AXIS.A @ T.T, T @ AXIS.B)
    assert design_lqr(plant, LowRank(T.T[1:]), 1, method=method).cost == pytest.approx(4.2426407, rel=1e-3)


@METHODS
def test_a_driven_mode_that_no_measurement_sees(method):
    plant = Plant(np.diag([0.0, 1]), np.eye(2), [0, 1])
    design = design_lqr(plant, 1, 1, covariance=[0, 1], method=method)
    assert design.cost == pytest.approx(1 + 2**0.5, rel=1e-3) and design.gain[0, 0] == 0


def test_only_the_gains_that_ignore_a_measured_mode_have_a_finite_cost():
    M = StabilizingGains(AXIS, set_aside=True)
    problem = lqr_problem(M, [0, 1, 1], 1)
    assert M.contains([1, 1, 2]) and problem.cost(np.array([[1.0, 1, 2]])) == np.inf
    assert stabman.QRNPO().run(problem, initial_point=[0, 1, 2]).cost == pytest.approx(4.2426407)


def test_sums_of_weights():
    C = np.array([[1.0, 2, 0]])
    S = sp.diags_array([1.0, 2, 3])
    total = S + (np.float64(7) - LowRank(C) / 2) + 3 * LowRank(C[:, ::-1])
    expected = S.toarray() + 7 * np.eye(3) - C.T @ C / 2 + 3 * C[:, ::-1].T @ C[:, ::-1]
    assert np.asarray(total) == pytest.approx(expected)
    assert np.eye(3) - LowRank(C) == pytest.approx(np.eye(3) - C.T @ C)
    plant = Plant(-np.eye(3), np.eye(3))
    for method in "dense", "sampled":
        design = design_lqr(plant, total, total, covariance=total, method=method)
        assert design.cost == pytest.approx(
            design_lqr(plant, expected, expected, covariance=expected).cost, rel=1e-3
        )
        with pytest.raises(stabman.InputError, match=r"Q.*is indefinite"):
            design_lqr(plant, 1 - LowRank(100 * C), 1, method=method)

"""Constraints as people write them: in any units, with kinks, with many elements, two sides or equalities."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import stabman
from benchmarks import constraint_problems
from stabman import SQP, InfeasibleError, InputError, Plant, StabilizingGains, design_lqr, lqr_problem, models
from stabman.linalg.equations.lyapunov import Lyapunov
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("error")

P2 = Plant([[1.1, 0.3], [0, 0.9]], [0, 1], dt=True)
THREE = Plant(
    [[0.7, 0.3, -1.2], [0.8, 0.4, -0.5], [0.5, 0.3, 0.3]], [[0, 0.5], [-0.7, -0.2], [-0.5, 0.6]], dt=True
)
CHAIN = models.mass_spring(3)
VARIANCES = np.array([0.6, 0.7, 0.6, 2, 2, 2])


def variances(K, plant=CHAIN):
    return anp.diag(stabman.solve_lyapunov(plant.A - plant.B @ K, np.eye(plant.n_states)))


def row_squares(K):
    return anp.sum(K**2, axis=1)


def largest(K):
    return anp.max(anp.abs(K))


def report_of(design):
    return design.limits["constraints[0]"]


def test_a_limit_on_the_norm_passes_through_zero():
    plant = Plant([[-1.8, 1], [0.7, -1.1]], [1.6, -1.2])
    for initial in (None, [0, 0]):
        design = design_lqr(plant, 1, 1, constraints=[(anp.linalg.norm, 0.2)], initial=initial)
        assert design.converged and design.cost == pytest.approx(1.10927321, rel=1e-8)


def test_the_largest_entry_is_a_bound():
    design = design_lqr(THREE, 1, 1, constraints=[(largest, 0.24)])
    bounded = design_lqr(THREE, 1, 1, bounds=(-0.24, 0.24))
    assert design.converged and design.cost == pytest.approx(11.36435, rel=1e-6)
    assert report_of(design).multiplier == pytest.approx(abs(bounded.limits["bounds"].multiplier).sum(), 1e-3)


def test_a_cost_with_a_one_norm():
    M = StabilizingGains(CHAIN)
    lqr = lqr_problem(M, 1, 1)
    problem = stabman.custom_problem(M, lambda K: lqr.cost(K) + 2 * anp.sum(anp.abs(K)))
    result = SQP().run(problem, initial_point=design_lqr(CHAIN, 1, 1).gain)
    assert result.converged and result.cost == pytest.approx(18.45916, rel=1e-6)
    assert np.count_nonzero(abs(result.point) > 1e-6) == 3


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1, 1e8])
@pytest.mark.parametrize("level", [0, 1e-14])
def test_a_level_of_zero_in_any_unit(unit, level):
    design = design_lqr(P2, 1, 1, constraints=[(lambda K: unit * (anp.sum(K**2) - 1), unit * level)])
    assert design.converged and design.cost == pytest.approx(11.58332, rel=1e-6)
    assert report_of(design).met and report_of(design).active and np.sum(design.gain**2) <= 1 + 1e-7


def test_bounds_on_tied_entries_have_their_multipliers():
    A = [
        [-0.7, -0.1, 0.3, 0, -0.2],
        [0.2, -0.2, 0.4, -0.3, -0.6],
        [-0.3, 0, -1.8, -0.1, -0.6],
        [-0.3, -0.2, -0.1, -0.6, 0.5],
        [-0.1, 0.6, -0.3, 0.2, -0.4],
    ]
    plant = Plant(A, np.eye(5))
    rows = stabman.Structure.from_equations([np.outer(e, np.ones(5)) for e in np.eye(5)], [0.5] * 5)
    design = design_lqr(plant, 1, 1, structure=rows, bounds=(0, None))
    slope = lqr_problem(StabilizingGains(plant), 1, 1).euclidean_gradient(design.gain)
    assert_close(design.limits["bounds"].multiplier, slope.min(axis=1, keepdims=True) - slope, 1e-4)


def test_a_limit_on_each_variance():
    design = design_lqr(CHAIN, 1, 1, constraints=[(variances, VARIANCES)])
    report = report_of(design)
    assert design.converged and design.cost == pytest.approx(14.38772288, rel=1e-8)
    assert_close(report.value, np.diag(constraint_problems.gramian(CHAIN, design.gain)), 1e-9)
    looser = design_lqr(CHAIN, 1, 1, constraints=[(variances, VARIANCES + np.eye(6)[1] * 1e-5)])
    assert report.multiplier[1] == pytest.approx((design.cost - looser.cost) / 1e-5, rel=1e-2)
    assert not report.multiplier[3:].any() and "3 of 6 elements" in str(design)


def test_idle_elements_cost_no_lyapunov_equations(monkeypatch):
    plant = models.mass_spring(15)
    start = design_lqr(plant, 1, 1).gain
    limits = 2 * variances(start, plant)
    limits[0] *= 0.45
    solves = []
    solve = Lyapunov.solve_general
    monkeypatch.setattr(Lyapunov, "solve_general", lambda *a, **k: solves.append(1) or solve(*a, **k))
    problem = lqr_problem(StabilizingGains(plant), 1, 1)
    result = SQP().run(problem, initial_point=start, constraints=[(lambda K: variances(K, plant), limits)])
    assert result.converged and np.flatnonzero(result.multipliers[0]).tolist() == [0]
    assert len(solves) < 10 * len(result.history)


@pytest.mark.parametrize(
    "constraint",
    [
        NonlinearConstraint(row_squares, 1, 1),
        NonlinearConstraint(lambda K: 1e-8 * (row_squares(K) - 1), 0, np.zeros(3)),
        NonlinearConstraint(lambda K: [K[i] @ K[i] for i in range(3)], 1, 1),
        NonlinearConstraint(lambda K: scipy.linalg.norm(K, axis=1), 1, 1),
        NonlinearConstraint(row_squares, 1, 1, jac=lambda K: scipy.linalg.block_diag(*2 * K)),
    ],
    ids=["autograd", "zero", "list", "scipy", "jac"],
)
def test_equalities(constraint):
    design = design_lqr(CHAIN, 1, 1, constraints=[constraint], starts=2)
    assert design.converged and design.cost == pytest.approx(12.58015255, rel=1e-8)
    assert_close(row_squares(design.gain), np.ones(3), 1e-8)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_linear_constraints_and_the_sign_of_a_multiplier(form):
    def design(low):
        return design_lqr(P2, 1, 1, constraints=LinearConstraint(form([[1.0, 1], [1, 0]]), [low, -5], [3, 5]))

    tied = design_lqr(P2, 1, 1, structure=stabman.Structure.from_equations([[[1, 1]]], [2.2]))
    report = report_of(design(2.2))
    assert design(2.2).cost == pytest.approx(tied.cost, rel=1e-7) and report.limit.tolist() == [2.2, 5]
    assert_close(report.multiplier, [(design(2.199).cost - design(2.201).cost) / 0.002, 0], 1e-3)


def test_an_equality_that_makes_the_gain_zero():
    design = design_lqr(Plant(-1, 1), 1, 1, constraints=[LinearConstraint([[1]], 0, 0)])
    assert design.converged and abs(design.gain).max() < 1e-10


def test_equalities_that_cannot_hold_together():
    with pytest.raises(InfeasibleError, match=r"element \d of constraints\[0\]") as caught:
        design_lqr(P2, 1, 1, constraints=[LinearConstraint([[1, 0], [1, 0]], [0.8, 1], [0.8, 1])])
    design = caught.value.design
    assert design.status == "infeasible" and not report_of(design).met and 0.8 < design.gain[0, 0] < 1


@pytest.mark.parametrize("seed", range(6))
def test_mixed_forms_agree_with_slsqp(seed):
    plant, forms, inside = constraint_problems.problem(seed)
    design = design_lqr(plant, 1, 1, constraints=[form.given for form in forms], starts=2)
    assert design.cost <= constraint_problems.slsqp(plant, forms, inside) * (1 + 1e-6) < np.inf
    assert design.converged and constraint_problems.shortfall(forms, design.gain) < 2e-6


def test_workers_give_the_same_design():
    constraints = [(lambda K: 1e5 * (variances(K) - VARIANCES), 0)]
    first, second = (design_lqr(CHAIN, 1, 1, constraints=constraints, starts=2, n_jobs=n) for n in (1, 2))
    assert np.array_equal(first.gain, second.gain)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ((lambda K: K[0, : 1 + (np.sum(K**2) > 1)], 0.5), r"constraints\[0\] returned shape"),
        ((lambda K: K, [0.1, 0.2, 0.3]), r"constraints\[0\] returns shape \(1, 2\), and its limit"),
        (NonlinearConstraint(row_squares, [0, 2], [1, 1]), r"constraints\[0\] are crossed at element 1"),
        (LinearConstraint([[1, 1, 1]], 0, 1), r"matrix of constraints\[0\]"),
        ((row_squares, np.nan), "NaN"),
        ((lambda K: None, 1), r"value of constraints\[0\]"),
        ((lambda K: anp.linalg.norm(K, 2), 1), r"not implemented.*svd"),
        ((lambda K: anp.linalg.norm(K.ravel(), 1), 1.4), r"implemented.*anp.sum\(anp.abs"),
        ((lambda K: largest(anp.linalg.eigvals(P2.A - P2.B @ K)), 0.5), r"eigvals.*margin="),
        ((lambda K: scipy.linalg.svdvals(K), 1), r"constraints\[0\].*SciPy"),
    ],
)
def test_bad_constraints(constraint, message):
    with pytest.raises(InputError, match=message):
        design_lqr(P2, 1, 1, constraints=[constraint])

"""Estimators, against python-control and against the covariance of their simulated error."""

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import stabman
from stabman import InputError, Plant, StabilizationError, design_kalman

TRACKER = Plant([[1, 1], [0, 1]], [0, 1], [1, 0], dt=True)
SPIRAL = Plant([[0.9, 0.8], [-0.5, 1]], [0, 1], np.eye(2), dt=True)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_python_control_s_estimators(dt):
    random = np.random.default_rng(0)
    A, B, C, G = (random.standard_normal(shape) for shape in ((4, 4), (4, 1), (2, 4), (4, 3)))
    G = np.round(8 * G) / 8  # python-control wants G W G' symmetric to the last bit
    W, V = np.diag([1, 2, 3]), np.array([[1, 0.3], [0.3, 2]])
    L, P, _ = (control.dlqe if dt else control.lqe)(A, G, C, W, V)
    for design in (
        design_kalman(Plant(A, B, C, dt=dt), G @ W @ G.T, V),
        design_kalman(Plant(A, B, C, B1=G, C1=C, dt=dt), W, V),
    ):
        assert design.gain == pytest.approx(L) and design.cost == pytest.approx(np.trace(P))
    E = np.eye(4) + 0.2 * A
    massive = design_kalman(Plant(E @ A, E @ B, C, B1=E @ G, C1=C, E=E, dt=dt), W, V)
    assert massive.gain == pytest.approx(E @ L) and massive.cost == pytest.approx(np.trace(P))


def test_known_filters():
    assert design_kalman(TRACKER, 1, 1).gain.ravel() == pytest.approx([1.244, 0.422], abs=1e-3)
    design = design_kalman(TRACKER, 1, 1, form="filter")
    assert [*design.gain.ravel(), design.cost] == pytest.approx([0.822, 0.422, 2.769], abs=1e-3)
    assert design_kalman(SPIRAL, 1, 1, form="filter", structure=np.eye(2)).cost == pytest.approx(
        1.3055, abs=1e-4
    )


@pytest.mark.parametrize("form", ["predictor", "filter"])
@pytest.mark.parametrize("N", [None, [[0.3, 0], [0.2, -0.4]]])
def test_the_estimator_s_error_has_the_cost(form, N):
    plant = Plant(0.7 * SPIRAL.A, SPIRAL.B, [[1, 0], [1, 2]], [0.5, 1], dt=True)
    design = design_kalman(plant, 1, 2, N=N, form=form, structure=[[1, 1], [0, 1]])
    estimator = design.estimator
    on_y, direct = estimator.B[:, 1:], estimator.D[:, 1:]
    # The plant and the estimator together, driven by w and v.
    F = np.block([[plant.A, np.zeros((2, 2))], [on_y @ plant.C, estimator.A]])
    G = scipy.linalg.block_diag(np.eye(2), on_y)
    cross = np.zeros((2, 2)) if N is None else np.array(N)
    states = scipy.linalg.solve_discrete_lyapunov(
        F, G @ np.block([[np.eye(2), cross], [cross.T, 2 * np.eye(2)]]) @ G.T
    )
    error = np.hstack([np.eye(2) - direct @ plant.C, -estimator.C])
    assert design.gain[1, 0] == 0
    assert design.cost == pytest.approx(np.trace(error @ states @ error.T) + 2 * np.sum(direct**2))
    # A known input leaves no error.
    x = np.linalg.solve(np.eye(2) - plant.A, plant.B)
    signals = np.vstack([[1], plant.C @ x + plant.D])
    gain = estimator.C @ np.linalg.solve(np.eye(2) - estimator.A, estimator.B) + estimator.D
    assert gain @ signals == pytest.approx(x)


def test_the_keywords_speak_of_l():
    seen = []
    high = [[9, 0.1], [9, 9]]
    bounded = design_kalman(
        SPIRAL, 1, 1, bounds=(None, high), callback=lambda record: seen.append(record.point)
    )
    for constraint in (lambda L: L[0, 1], 0.1), LinearConstraint([0, 1, 0, 0], -np.inf, 0.1):
        design = design_kalman(SPIRAL, 1, 1, constraints=[constraint], initial=bounded)
        assert design.gain == pytest.approx(bounded.gain, abs=1e-4)
    assert bounded.gain[0, 1] == 0.1 and bounded.limits["bounds"].multiplier[0, 1] > 0
    assert all(L[0, 1] <= 0.1 for L in seen) and "Kalman" in str(bounded)
    tied = design_kalman(SPIRAL, 1, 1, structure=stabman.Structure.tied([[1, 2], [0, 1]])).gain
    assert tied[0, 0] == pytest.approx(tied[1, 1]) and tied[1, 0] == 0 != tied[0, 1]


@pytest.mark.parametrize("form", ["predictor", "filter"])
def test_a_distributed_estimator(form):
    def ring(nodes):
        turn = sp.eye_array(nodes, k=1) + sp.eye_array(nodes, k=1 - nodes)
        A = 0.55 * sp.eye_array(nodes) + 0.275 * (turn + turn.T)
        plant = Plant(A, sp.eye_array(nodes), sp.eye_array(nodes, format="csr")[::2], dt=True)
        return design_kalman(plant, 1, 1, form=form, structure=stabman.neighbours(A)[:, ::2], starts=1)

    large, small = ring(1200), ring(40)
    assert large.method == "sampled" and large.gain.shape == (1200, 600) and sp.issparse(large.estimator.A)
    assert large.cost / 1200 == pytest.approx(small.cost / 40, rel=2e-3)


def test_errors_are_in_an_estimator_s_words():
    with pytest.raises(StabilizationError, match=r"not detectable.*unobservable: no measurement sees it"):
        design_kalman(Plant(np.diag([1, -1]), [1, 1], [0, 1]), 1, 1)
    for keywords, name in ({"W": -1}, "W"), ({"V": -1}, "V"), ({"N": [3, 0]}, "the joint covariance"):
        with pytest.raises(InputError, match=f"^{name}.* is indefinite"):
            design_kalman(TRACKER, **{"W": 1, "V": 1} | keywords)
    with pytest.raises(InputError, match=r"structure has shape \(2, 2\); expected \(2, 1\)"):
        design_kalman(TRACKER, 1, 1, structure=np.eye(2))


@pytest.mark.parametrize("weight", [None, 2, [1, 3]])
@pytest.mark.parametrize("N", [None, [None, 0.3 * np.eye(2)]])
def test_one_estimator_for_a_list_of_plants(weight, N):
    plants = [SPIRAL, Plant(0.8 * SPIRAL.A, SPIRAL.B, SPIRAL.C, dt=True)]
    design = design_kalman(plants, 1, 1, N=N, weight=weight, over="mean", starts=1)
    L, costs = design.gain, []
    for plant, own in zip(plants, N or [None, None], strict=True):
        cross = np.zeros((2, 2)) if own is None else own
        noise = np.eye(2) + L @ L.T - L @ cross.T - cross @ L.T
        errors = np.diag(scipy.linalg.solve_discrete_lyapunov(plant.A - L, noise))
        costs.append(np.sum(errors * (weight or 1)))
    assert design.cost == pytest.approx(np.mean(costs))

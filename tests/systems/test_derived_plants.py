"""Plants made from plants, against python-control."""

import control
import numpy as np
import pytest
import scipy.sparse

from stabman import InputError, Plant, design_h2, design_lqr, models
from tests.support import assert_close, both_domains, definite, general_plant, joint_system, lft


@both_domains
def test_integrators(dt):
    plant, C = models.random_plant(4, 2, dt=dt, seed=0), np.eye(2, 4)
    expected = (control.dlqr if dt else control.lqr)(
        plant.A, plant.B, np.eye(6), np.eye(2), integral_action=C
    )[0]
    assert_close(design_lqr(plant.with_integrators(C), 1, 1).gain, expected, 1e-8)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_integrators_of_the_measurements(dt):
    plant = general_plant(np.random.default_rng(0), dt, D=True, E=True, D11=True)
    before, after = (joint_system(each)(2j) for each in (plant, plant.with_integrators()))
    assert_close(after, np.vstack([before, before[4:] * (dt / (2j - 1) if dt else 1 / 2j)]), 1e-12)
    assert scipy.sparse.issparse(models.heat(50).with_integrators().A)


def test_discretized():
    plant = general_plant(np.random.default_rng(0), 0, D=True, E=True, D11=True)
    assert_close(joint_system(plant.discretized(0.3))(2j), control.c2d(joint_system(plant), 0.3)(2j), 1e-12)
    assert_close(Plant([[0, 1], [0, 0]], [0, 1]).discretized(0.1).B, [[0.005], [0.1]], 1e-14)
    with pytest.raises(InputError, match="already"):
        plant.discretized(1).discretized(1)


@both_domains
def test_the_dual_gives_the_kalman_gain(dt):
    random = np.random.default_rng(0)
    plant, W, V = general_plant(random, dt, D=True), definite(random, 4), definite(random, 3)
    expected = (control.dlqe if dt else control.lqe)(plant.A, np.eye(4), plant.C, W, V)[0]
    assert_close(design_lqr(plant.dual(), W, V).gain.T, expected, 1e-8)
    K = random.standard_normal((2, 3))
    assert_close(lft(plant.dual(output_feedback=True), K.T)(2j), lft(plant, K)(2j).T, 1e-12)


def test_weighted_lqg_channels():
    random = np.random.default_rng(0)
    plant, (Q, R, W, V) = general_plant(random, 0), (definite(random, n) for n in (4, 2, 4, 3))
    (F, P, _), Y = control.lqr(plant.A, plant.B, Q, R), control.lqe(plant.A, np.eye(4), plant.C, W, V)[1]
    design = design_h2(plant.with_lqg_channels(Q, R, W, V), order=4, strictly_proper=True)
    assert design.cost**2 == pytest.approx(np.trace(P @ W + F.T @ R @ F @ Y), rel=1e-9)
    on_ports = plant.with_lqg_channels(Q=V, W=R)
    assert_close(on_ports.C1.T @ on_ports.C1, plant.C.T @ V @ plant.C, 1e-12)
    assert_close(on_ports.B1 @ on_ports.B1.T, plant.B @ R @ plant.B.T, 1e-12)

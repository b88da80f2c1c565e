"""To and from python-control and SciPy."""

import control
import numpy as np
import pytest
import scipy.signal

import stabman
from stabman import InputError, Plant, StateSpace, design_hinf, design_lqr

from ..support import assert_close, both_domains, general_plant, joint_system


@both_domains
def test_from_system(dt):
    plant = general_plant(np.random.default_rng(0), dt, D=True, D11=True)
    again = Plant.from_system(joint_system(plant), 3, 2)
    assert all(
        np.array_equal(getattr(again, name), getattr(plant, name))
        for name in ("A", "B", "C", "D", "B1", "C1", "D11", "D12", "D21", "dt")
    )


def test_transfer_matrices_lose_their_repeated_poles():
    G = control.tf([[[1], [2]], [[1, 0], [2, 0]]], [[[1, -1]] * 2] * 2)
    plant = Plant.from_system(G)
    assert plant.n_states == 1 and stabman.stabilize(G).stability_margin > 0
    assert_close(StateSpace(plant.A, plant.B, plant.C, plant.D).to_control()(2j), G(2j), 1e-13)


@pytest.mark.parametrize("dt", [0, True, 0.1])
def test_conversions_keep_the_sample_time(dt):
    system = StateSpace([[0.5]], 1, 2, 3, dt=dt, E=2)
    assert repr(system.to_control().dt) == repr(system.dt) and (system.to_scipy().dt or 0) == dt
    assert Plant.from_system(system.to_scipy()).A == 0.25 and Plant.from_system(system.to_scipy()).dt == dt


def test_the_controller_goes_into_negative_feedback():
    G = control.tf(1, [1, 0, -1])
    design = design_hinf(Plant.from_system(G).with_lqg_channels(), order=1, starts=1)
    assert control.feedback(G, design.controller.to_control()).poles().real.max() == pytest.approx(
        -design.stability_margin, 1e-4
    )
    assert design_lqr(scipy.signal.lti(1, [1, 0]), 1, 1).gain == pytest.approx(1)
    with pytest.raises(InputError, match="n_measurements"):
        design_hinf(G)

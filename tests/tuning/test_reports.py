"""What a tuning tells its user: blocks, worst cases and advice."""

import control
import numpy as np
import pytest

from benchmarks.uncertainty import G0, distillation
from stabman import Diagram, StabilizationError, StateSpace, blocks, goals, tune
from tests.tuning.simulation import pid, s


def loop_of(plant, block):
    return Diagram(y=(plant, "u"), u=(block, "r - y"))


def test_each_diagram_s_own_block_is_reported():
    plants = [k / (s + 1) ** 3 for k in (0.5, 4, 20)]
    diagrams = [loop_of(plant, blocks.PI()) for plant in plants]
    result = tune(diagrams, goals.IntegratedError("u", "y"), goals.Sensitivity("y", 1.4))
    assert list(result.parameters) == ["u", "u@1", "u@2"]
    for plant, gains in zip(plants, result.parameters.values(), strict=True):
        assert control.norm(control.feedback(1, plant * pid(**gains)), "inf") <= 1.4001
    assert "NOT met" not in str(result)


def test_a_design_cannot_hide_behind_a_second_worst_perturbation():
    result = tune(*distillation(blocks.PID(shape=(2, 2))), starts=1)
    phases = np.exp(2j * np.pi * np.arange(24) / 24)
    perturbations = np.array([np.diag([first, second]) for first in phases for second in phases])
    worst = 0
    for z in 1j * np.geomspace(0.01, 100, 80):
        inputs = np.eye(2) + perturbations * (z + 0.2) / (0.5 * z + 1)
        S = np.linalg.inv(np.eye(2) + G0 / (75 * z + 1) @ inputs @ result.controller.to_control()(z))
        worst = max(worst, abs(0.5 + 0.05 / z) * np.linalg.norm(S, 2, axis=(1, 2)).max())
    assert worst == pytest.approx(result.soft, rel=0.01)


def test_a_filter_that_runs_off_is_named():
    assert "fix Tf" in str(tune(loop_of(1 / (s + 1) ** 2, blocks.PID()), goals.Tracking("r", "y", 1)))


@pytest.mark.parametrize(
    ("plant", "block", "advice"),
    [(1 / s**2, blocks.PI(), "the PI at 'u' cannot"), (s / (s + 1) ** 2, blocks.PID(), "cancels a zero")],
)
def test_a_block_that_cannot_stabilize_is_named(plant, block, advice):
    with pytest.raises(StabilizationError, match=advice):
        tune(loop_of(plant, block), goals.Sensitivity("y", 2))


@pytest.mark.parametrize("method", ["tustin", "zoh"])
def test_a_controller_becomes_a_difference_equation(method):
    controller = control.ss(pid(2, 1, 0.5, 0.1))
    ours = StateSpace(controller.A, controller.B, controller.C, controller.D).discretized(0.05, method)
    assert ours.dt == 0.05
    assert ours.to_control()(0.3 + 1j) == pytest.approx(control.c2d(controller, 0.05, method)(0.3 + 1j))

"""A limit that a tuning calls met is met between the samples too."""

import control
import numpy as np
import pytest

import stabman
from benchmarks.step_goals import SLACK, checked_tuning, closed_loop, simulated
from stabman import blocks, goals

s = control.tf("s")
#: This tuning ends with a filter pole near -3e9.
STIFF_SEED = 61


@pytest.mark.parametrize("overshoot", [0.002, 0])
def test_an_overshoot_between_two_samples(overshoot):
    diagram = stabman.Diagram(y=(1 / (s + 1) ** 3, "u"), u=(blocks.PID(), "r - y"))
    hard = [goals.StepResponse("r", "y", overshoot=overshoot), goals.Sensitivity("y", 2)]
    tuning = stabman.tune(diagram, goals.StepResponse("r", "y", rise_time=2.8), hard)
    response = simulated(*closed_loop([1], [1, 3, 3, 1], tuning.parameters["u"]))[1]
    assert tuning.feasible and tuning.values[1] <= 1 + 1e-5
    assert tuning.values[1] == pytest.approx((response.max() - 1) / max(overshoot, 1e-4), abs=1e-3)


def test_a_ripple_whose_top_lies_between_two_frequencies():
    plant = (1 - 0.4 * s) / (s + 1) ** 2
    tuning = stabman.tune_pid(stabman.delayed(plant, 5), max_noise_gain=20)
    points = 1j * np.linspace(1, 2000, 500_000)
    controller = tuning.controller.to_control()(points)
    noise_gain = abs(controller / (1 + controller * plant(points) * np.exp(-5 * points))).max()
    assert tuning.feasible and 19.99 <= noise_gain <= 20 * (1 + 1e-5)


@pytest.mark.parametrize("seed", [0, 2, STIFF_SEED])
def test_random_step_goals(seed):
    is_feasible, used = checked_tuning(seed)
    assert not is_feasible or used <= 1 + SLACK

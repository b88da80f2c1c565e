"""Step responses and their goals, against simulations with the exact delay."""

import control
import numpy as np
import pytest

from stabman import Diagram, FrequencyResponse, InputError, blocks, delayed, goals, tune, tune_pid
from tests.tuning.simulation import pid, s, simulated

LOOPS = {
    "lag": (1 / (4 * s + 1), 1, dict(kp=1.8, ki=1, kd=0.9, Tf=0.05)),
    "long delay": (1 / (0.1 * s + 1), 1, dict(kp=0.2, ki=0.5, kd=0.01, Tf=0.05)),
    "inverse response": ((1 - 2 * s) / (s + 1) ** 3, 0.5, dict(kp=0.25, ki=0.13, kd=0.2, Tf=0.1)),
    "integrator": (1 / s / (s + 1), 0.3, dict(kp=1, ki=0.3, kd=0.9, Tf=0.1)),
    "unstable": (1 / (s - 1), 0.1, dict(kp=4, ki=3, kd=0.1, Tf=0.02)),
}


def loop_of(plant, delay, block):
    return Diagram(y=(delayed(plant, delay), "u"), u=(block, "r - y"))


def value_of(name, goal):
    plant, delay, gains = LOOPS[name]
    return tune(loop_of(plant, delay, blocks.PID(**gains)), goal).soft


@pytest.mark.parametrize("name", LOOPS)
def test_the_response_and_its_goals_are_the_exact_loop_s(name):
    plant, delay, gains = LOOPS[name]
    times, y = simulated(plant, delay, pid(**gains), 60, steps_per_delay=1000)
    result = tune(loop_of(plant, delay, blocks.PID(**gains)), goals.Poles())
    assert result.step_response("r", "y", times[::50]).response.ravel() == pytest.approx(y[::50], abs=2e-3)

    def share(**limit):
        return value_of(name, goals.StepResponse("r", "y", **limit))

    rise = times[(y >= 0.9).argmax()] - times[(y >= 0.1).argmax()]
    assert share(overshoot=0.5) / 2 == pytest.approx(max(y.max() - 1, 0), abs=1e-3)
    assert share(undershoot=0.5) / 2 == pytest.approx(max(-y.min(), 0), abs=1e-3)
    assert share(rise_time=1) == pytest.approx(rise, abs=2e-3)
    assert share(settling_time=5) == pytest.approx(abs(y[times >= 5] - 1).max() / 0.02, abs=0.05)


@pytest.mark.parametrize("name", LOOPS)
def test_the_absolute_integrals(name):
    plant, delay, gains = LOOPS[name]
    times, y = simulated(plant, delay, pid(**gains), 100, load=True, steps_per_delay=200)
    for kind, weight in ("absolute", 1), ("time-weighted", times):
        found = value_of(name, goals.IntegratedError("u", "y", kind=kind))
        assert found == pytest.approx(np.trapezoid(weight * abs(y), times), rel=1e-3)


def test_a_controller_that_only_suits_the_pade_model_is_seen_through():
    block = blocks.PID(1.28430836, 0.05027608, 6.23995528, 0.09059664)
    goal = goals.StepResponse("r", "y", overshoot=0.02, settling_time=35)
    assert tune(loop_of(1 / (21.3 * s + 1), 14.7, block), goal).soft == pytest.approx(1.224, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_step_goal_that_is_met_holds_under_the_true_delay(seed):
    plant = 1 / (21.3 * s + 1)
    goal = goals.StepResponse("r", "y", overshoot=0.02, settling_time=35)
    result = tune(loop_of(plant, 14.7, blocks.PID()), hard=goal, seed=seed)
    times, y = simulated(plant, 14.7, pid(**result.parameters["u"]), 300)
    assert result.feasible and result.proven == [True]
    assert y.max() <= 1.0205 and abs(y[times >= 35] - 1).max() <= 0.0205


@pytest.mark.parametrize("seed", range(3))
def test_a_rise_time_with_little_overshoot(seed):
    plant = 20 / (s**2 + 4.5 * s + 64)
    goal = goals.StepResponse("r", "y", rise_time=0.56, overshoot=0.1)
    result = tune(Diagram(y=(plant, "u"), u=(blocks.PID(), "r - y")), hard=goal, seed=seed)
    info = control.step_info(control.feedback(plant * pid(**result.parameters["u"])), np.linspace(0, 5, 5001))
    assert info["RiseTime"] <= 0.561 and info["Overshoot"] <= 10.01


def test_the_steady_state_error_of_a_gain():
    goal = goals.StepResponse("r", "y", steady_state_error=0.1)
    result = tune(Diagram(y=(2 / (s + 1), "u"), u=(blocks.Gain(2), "r - y")), goal)
    assert result.soft == pytest.approx(2)
    times, y = result.step_response("r", "y")
    assert y.ravel() == pytest.approx(0.8 * (1 - np.exp(-5 * times)))

    least = tune(Diagram(y=(2 / (s + 1), "u"), u=(blocks.Gain(), "r - y")), goals.Gain("r", "u"), goal)
    assert least.parameters["u"]["value"] == pytest.approx(4.5, rel=1e-4)


def test_a_time_weighted_error_that_begins_with_a_jump():
    goal = goals.IntegratedError("r", "r - y", kind="time-weighted")
    result = tune(Diagram(y=(1 / s, "u"), u=(blocks.Gain(2), "r - y")), goal)
    assert result.soft == pytest.approx(1 / 4, rel=1e-4)


def test_a_percentage_is_warned_of():
    with pytest.warns(UserWarning, match="for 5% write 0.05"):
        goals.StepResponse("r", "y", overshoot=5)


def test_measured_data_has_no_step_response():
    frequencies = np.geomspace(0.01, 100, 100)
    measured = FrequencyResponse(1 / (1j * frequencies + 1), frequencies)
    result = tune(Diagram(y=(measured, "u"), u=(blocks.Gain(2), "r - y")), goals.Sensitivity("y", 2))
    with pytest.raises(InputError, match="use frequency_response"):
        result.step_response("r", "y")


def test_setpoint_weights_shape_the_reference_alone():
    block = blocks.PID2(2, 1, 0.5, 0.1, b=0.6, c=0.3)
    result = tune(Diagram(y=(1 / (s + 1) ** 2, "u"), u=(block, ["r", "y"])), goals.Poles())
    on_reference, on_output = result.controller.to_control()(2j)[0]
    assert on_reference == pytest.approx(pid(1.2, 1, 0.15, 0.1)(2j))
    assert on_output == pytest.approx(-pid(2, 1, 0.5, 0.1)(2j))


@pytest.mark.parametrize("lags", [[[4, 4], [6, 6]], [[4, 6], [4, 6]]], ids=["by output", "by input"])
def test_a_step_through_a_delay_for_each_entry(lags):
    """The lags that are shared decide whether the delays come before the plant or after it."""
    gains, lags, delays = np.array([[2, 0.5], [-0.4, 1]]), np.array(lags), np.array([[1, 2], [1.5, 0.5]])
    plant = control.tf(gains[:, :, None].tolist(), [[[lag, 1] for lag in row] for row in lags])
    tuned = tune_pid(delayed(plant, delays), "PI")

    # Euler's rule on each entry's lag. The last axis is that of the reference which steps.
    dt, steps = 2e-3, 8000
    late = np.round(delays / dt).astype(int)
    u = np.zeros((steps + late.max(), 2, 2))  # a negative index finds the zeros at its end
    y = np.zeros((steps, 2, 2))
    entries, integral = np.zeros((2, 2, 2)), np.zeros((2, 2))
    for k in range(steps):
        y[k] = entries.sum(axis=1)
        u[k] = tuned.kp @ (np.eye(2) - y[k]) + tuned.ki @ integral
        integral += dt * (np.eye(2) - y[k])
        entries += dt * (gains[:, :, None] * u[k - late, [0, 1]] - entries) / lags[:, :, None]
    _, response = tuned.step_response("r", "y", dt * np.arange(0, steps, 100))
    assert abs(response - y[::100]).max() < 2e-3

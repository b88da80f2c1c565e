"""`tune_pid`, judged by sweeps and simulations with the exact delay."""

import control
import numpy as np
import pytest

from benchmarks.process_models import faults
from stabman import FrequencyResponse, InputError, Uncertain, delayed, tune_pid
from tests.tuning.simulation import pid, s, simulated

LAG = 1 / (4 * s + 1)


def absolute_error(result):
    times, y = simulated(LAG, 1, pid(**result.parameters["u"]), 100, load=True, steps_per_delay=200)
    return np.trapezoid(abs(y), times)


@pytest.mark.parametrize(("seed", "limits_noise"), [(0, False), (1, True), (2, False), (3, True)])
def test_process_models(seed, limits_noise):
    assert faults(seed, limits_noise)[0] == []


def test_under_a_noise_limit_the_pid_beats_the_pi():
    pi, better = (tune_pid(delayed(LAG, 1), kind, max_noise_gain=2) for kind in ("PI", "PID"))
    assert absolute_error(pi) == pytest.approx(2.33, abs=0.005)
    assert absolute_error(better) < 2.2 and better.kp > 0


def test_the_absolute_error_takes_over_where_the_signed_one_cancels():
    plant = 1 / (s + 1) ** 3
    result = tune_pid(delayed(plant, 0.2))
    times, y = simulated(plant, 0.2, pid(**result.parameters["u"]), 60, load=True, steps_per_delay=50)
    assert result.soft == pytest.approx(np.trapezoid(abs(y), times), rel=1e-3)
    assert result.soft * result.ki < 1.5


def test_a_model_and_its_samples_get_the_same_filter():
    converter = 5 * (1.6e-7 * s + 1) / (2e-10 * s**2 + 6.16e-6 * s + 1) / (s / (2e6 * np.pi) + 1)
    frequencies = 2 * np.pi * np.geomspace(100, 5e5, 201)
    samples = converter(1j * frequencies) * np.exp(-3.6e-7j * frequencies)
    for plant in delayed(converter, 3.6e-7), FrequencyResponse(samples, frequencies):
        result = tune_pid(plant)
        assert (result.kp, result.ki) == pytest.approx((2.43, 410_000), rel=0.02)


def test_a_long_noisy_response_is_checked_on_every_sample():
    frequencies = np.geomspace(0.01, 30, 10_000)
    noise = 0.01 * np.random.default_rng(0).standard_normal((2, len(frequencies)))
    samples = LAG(1j * frequencies) * np.exp(-1j * frequencies) * (1 + noise[0] + 1j * noise[1])
    result = tune_pid(FrequencyResponse(samples, frequencies))
    loop = samples * pid(**result.parameters["u"])(1j * frequencies)
    assert abs(1 / (1 + loop)).max() <= 1.4 * (1 + 1e-6)
    assert result.ki == pytest.approx(1.025, rel=0.1)


@pytest.mark.parametrize(("plant", "ki"), [(1, 0.4724), ((2 * s + 1) / (5 * s + 1), 1.017)])
def test_a_plant_that_does_not_roll_off(plant, ki):
    assert tune_pid(delayed(plant, 1)).ki >= ki


def test_limits_that_allow_any_speed_are_warned_of():
    with pytest.warns(UserWarning, match="any speed.*max_noise_gain or crossover"):
        tune_pid(0.21 / s**2)


def test_a_search_that_is_stopped_at_once_is_feasible():
    gains = np.array([[12.8, -18.9], [6.6, -19.4]])
    lags = [[16.7, 21], [10.9, 14.4]]
    column = control.tf(gains[:, :, None].tolist(), [[[lag, 1] for lag in row] for row in lags])
    assert tune_pid(delayed(column, [[1, 3], [7, 3]]), "PI", max_time=1e-3).feasible


def test_the_worst_of_an_uncertain_plant():
    result = tune_pid(Uncertain(lambda k, T: k / (s + 1) ** 2 / (T * s + 1), k=(1, 3), T=(0.5, 2)), "PI")
    assert result.worst_case == pytest.approx({"k": 3, "T": 2})
    loops = [pid(result.kp, result.ki) * 3 / (s + 1) ** 2 / (T * s + 1) for T in np.linspace(0.5, 2, 31)]
    gains, phases = np.transpose([control.margin(loop)[:2] for loop in loops])
    gain_db, phase_deg, _, _ = result.margins("u")
    assert (gain_db, phase_deg) == pytest.approx((20 * np.log10(gains.min()), phases.min()), abs=0.01)


def test_a_pi_for_a_crossover():
    result = tune_pid(delayed(LAG, 1), "PI", crossover=0.5, phase_margin=60)
    assert (result.kp, result.ki) == pytest.approx((1.976, 0.5235), rel=2e-4)


@pytest.mark.parametrize(("kind", "Tf"), [("PID", None), ("PID", 0), ("PD", None), ("PD", 0.01)])
def test_other_kinds_cross_over_with_60_degrees(kind, Tf):
    plant = 1 / (s + 1) ** 3
    result = tune_pid(plant, kind, crossover=1.5, Tf=Tf)
    _, phase, _, crossover = control.margin(plant * pid(result.kp, result.ki, result.kd, result.Tf))
    assert (phase, crossover) == pytest.approx((60, 1.5), rel=1e-5)
    assert result.margins("u").gain_crossover == pytest.approx(1.5)


def test_a_gain_alone_keeps_the_margin_that_it_has():
    result = tune_pid(1 / (s + 1) ** 3, "P", crossover=0.5)
    margins = result.margins("u")
    assert result.kp == pytest.approx(1.25**1.5) and margins.phase_crossover == pytest.approx(3**0.5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (dict(kind="PI", crossover=2), "A PI can give from -90 to 0 degrees"),
        (dict(kind="PD"), "give it a crossover"),
        (dict(max_noise_gain=0.5), "DC gain of 1"),
        (dict(Mt=0.9), "T is 1 at frequency zero"),
        (dict(Tf=0, max_noise_gain=5), "noise gain has no bound"),
    ],
)
def test_what_cannot_be_had_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        tune_pid(delayed(LAG, 1), **keywords)

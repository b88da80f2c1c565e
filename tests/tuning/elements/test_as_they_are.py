"""Dead time, measured responses and uncertainty, checked with NumPy on the exact response."""

import itertools

import control
import numpy as np
import pytest

from benchmarks.tuning_problems import MOTOR_GOALS, motor, motor_peer, pid, s
from benchmarks.uncertainty import G0, distillation, sampled_excess
from stabman import (
    Diagram,
    FrequencyResponse,
    InputError,
    StateSpace,
    Uncertain,
    UncertainDynamics,
    blocks,
    delayed,
    goals,
    tune,
    tune_pid,
)

AXIS = 1j * np.geomspace(1e-5, 1e4, 40_000)
GAINS, LAGS, DELAYS = (
    np.array([[12.8, -18.9], [6.6, -19.4]]),
    np.array([[16.7, 21], [10.9, 14.2]]),
    np.array([[1, 3], [7, 3]]),
)
COLUMN = delayed(control.tf(GAINS[:, :, None].tolist(), np.dstack([LAGS, 1 + 0 * LAGS]).tolist()), DELAYS)
HEAT = FrequencyResponse(lambda p: np.exp(-np.sqrt(p)))


def controller(found, p):
    return found["kp"] + found["ki"] / p + found.get("kd", 0) * p / (found.get("Tf", 0) * p + 1)


def norms(stack):
    return np.linalg.norm(stack, 2, axis=(1, 2)).max()


def encircles(difference):
    """For a loop with one integrator for each channel, and no unstable pole."""
    return abs(np.unwrap(np.angle(difference))[-1]) > 2


def pade_growth(L, delay, order=12):
    return control.feedback(control.ss(L) * control.ss(*scaled_pade(delay, order))).poles().real.max()


def scaled_pade(delay, order):
    unit = control.ss(control.tf(*control.pade(1, order)))
    return unit.A / delay, unit.B / delay, unit.C, unit.D


@pytest.mark.parametrize(
    ("plant", "exact", "keywords", "ki"),
    [
        (
            delayed(1 / (s + 1) ** 3, 15),
            lambda p: np.exp(-15 * p) / (p + 1) ** 3,
            {"kind": "PI", "Mt": None},
            0.02662,
        ),
        (delayed(1 / (5 * s + 1), 1), lambda p: np.exp(-p) / (5 * p + 1), {"Tf": 0.1}, 1.0871),
        (HEAT, HEAT.function, {"kind": "PI"}, 11.539),
        (HEAT, HEAT.function, {"Tf": 0.001}, 46.75),
        (delayed(1, 1), lambda p: np.exp(-p), {"kind": "PI"}, 0.472),
    ],
    ids=["long delay", "short delay", "heat, PI", "heat, PID", "pure delay"],
)
def test_one_loop(plant, exact, keywords, ki):
    result = tune_pid(plant, **keywords)
    L = exact(AXIS) * controller(result.parameters["u"], AXIS)
    assert (
        result.ki >= 0.995 * ki
        and result.soft == pytest.approx(1 / result.ki, rel=1e-5)
        and not encircles(1 + L)
    )
    peaks = [abs(1 / (1 + L)).max() / 1.4, abs(L / (1 + L)).max() / 1.4][: len(result.values) - 1]
    assert result.values[1:] == pytest.approx(peaks, rel=1e-4) and result.feasible


@pytest.mark.parametrize(("mask", "reference"), [(None, 2.257), (np.eye(2), 12.81)], ids=["full", "diagonal"])
def test_the_wood_berry_column(mask, reference):
    result, p = tune_pid(COLUMN, Tf=0.3, max_noise_gain=0.7381, mask=mask, starts=2), AXIS[:, None, None]
    G, C = GAINS * np.exp(-DELAYS * p) / (LAGS * p + 1), controller(result.parameters["u"], p)
    S = np.linalg.inv(np.eye(2) + G @ C)
    expected = [
        np.linalg.norm(np.linalg.inv(GAINS @ result.ki), 2),
        norms(S) / 1.4,
        norms(np.eye(2) - S) / 1.4,
        norms(C @ S) / 0.7381,
    ]
    assert (
        result.values == pytest.approx(expected, rel=5e-4)
        and result.soft <= 1.005 * reference
        and result.feasible
    )


def test_the_trap_is_unstable():
    block = blocks.PID(*map(np.diag, [(0.17656, 0.03055), (0.06294, 0.08619), (0.1653, -0.07271)]), 0.3)
    result = tune(Diagram(y=(COLUMN, "u"), u=(block, "r - y")), hard=goals.Sensitivity("y", 1.4))
    assert result.values == [np.inf] and not result.feasible and "UNSTABLE" in str(result)


def test_the_verdict_agrees_with_a_high_order_pade_model():
    verdicts = []
    for seed in range(150):
        random = np.random.default_rng(seed)
        a, b, w, delay, k, ki = 10 ** random.uniform([-1, -1, -0.5, -1.5, -1, -2], [0.5, 1, 0.7, 0.5, 0.7, 0])
        bottom = [
            [1, a],
            [1, -a / 3],
            [1, 0],
            np.polymul([1, a], [1 / w**2, 0.1 / w, 1]),
            np.polymul([1, a], [1 / b, 1]),
        ][seed % 5]
        G, C = control.tf([0.1, 1] if seed % 7 == 0 else [1], bottom), pid(k, ki)
        if abs(growth := pade_growth(G * C, delay)) > 1e-3:
            result = tune(Diagram(y=(delayed(G, delay), "u"), u=(blocks.PI(k, ki), "r - y")))
            assert result.stable == (growth < 0), seed
            verdicts.append(result.stable)
    assert len(verdicts) > 140 and 40 < sum(verdicts) < 110


def noisy(G, low=1e-2, high=1e2, points=400, seed=0, **keywords):
    random, at = np.random.default_rng(seed), np.geomspace(low, high, points)
    return FrequencyResponse(
        G(1j * at) * (1 + 0.002 * random.standard_normal((points, 2)) @ [1, 1j] / 2**0.5), at, **keywords
    )


@pytest.mark.parametrize(
    ("G", "keywords", "facts"),
    [
        (1 / (s + 1) ** 3, {"Tf": 0.05}, {}),
        (1 / (s * (s + 1) ** 2), {"kind": "PI", "Ms": 2, "Mt": None}, {"integrators": 1}),
        (1 / ((s - 1) * (0.1 * s + 1)), {"kind": "PI"}, {"unstable_poles": 1}),
        (-100 / ((s + 1) * (s**2 + s + 100)), {"kind": "PI"}, {}),
    ],
    ids=["lags", "integrator", "unstable", "resonant"],
)
def test_noisy_samples_tune_like_the_model(G, keywords, facts):
    result = tune_pid(noisy(G, **facts), **keywords)
    assert result.ki == pytest.approx(tune_pid(G, **keywords).ki, rel=0.03)
    assert control.feedback(G * result.controller.to_control()).poles().real.max() < 0


@pytest.mark.parametrize(
    ("data", "message"),
    [({"high": 0.3}, "cover the crossover"), ({"low": 3}, "cover"), ({"points": 6}, "too coarse")],
)
def test_data_that_cannot_vouch_for_a_loop(data, message):
    with pytest.raises(InputError, match=message):
        tune_pid(noisy(1 / (s + 1) ** 3, **data), "PI")
    with pytest.raises(InputError, match=message):
        tune(
            Diagram(y=(noisy(1 / (s + 1) ** 3, **data), "u"), u=(blocks.PI(2, 0.6), "r - y")),
            goals.Sensitivity("y", 2),
        )


def test_unsorted_and_repeated_frequencies():
    at = np.array([3, 1, 2, 1, 0])
    data = FrequencyResponse([3j, 1, 2, 3, 9], at)
    assert data.frequencies.tolist() == [1, 2, 3] and data.response.tolist() == [2, 2, 3j]
    assert FrequencyResponse(control.frd(1 / (s + 1), [1.0, 2.0])).response == pytest.approx(
        [1 / (1 + 1j), 1 / (1 + 2j)]
    )


def test_uncertain_heat_conduction():
    diagram = Diagram(v=(UncertainDynamics(0.2), "u"), y=(HEAT, "u + v"), u=(blocks.PI(), "r - y"))
    result = tune(
        diagram,
        goals.IntegratedError("u", "y"),
        [goals.Sensitivity("y", 1.4), goals.ComplementarySensitivity("y", 1.4)],
    )
    L = (
        HEAT.function(AXIS[::10])
        * controller(result.parameters["u"], AXIS[::10])
        * (1 + 0.2 * np.exp(2j * np.pi * np.arange(360) / 360))[:, None]
    )
    assert result.values[1:] == pytest.approx(
        [abs(1 / (1 + L)).max() / 1.4, abs(L / (1 + L)).max() / 1.4], rel=1e-4
    )
    assert result.parameters["u"]["ki"] == pytest.approx(7.431, rel=5e-3) and all(result.proven)


def test_an_unstable_and_uncertain_plant():
    W, weight = 0.25 * (s / 2 + 1) / (s / 32 + 1), (0.25 * s + 0.43302) / (s + 0.0043302)
    diagram = Diagram(v=(UncertainDynamics(W), "u"), y=(1 / (s - 1), "u + v"), u=(blocks.PI(), "r - y"))
    result = tune(diagram, goals.Gain("y", "y", weight=weight))
    L = controller(result.parameters["u"], AXIS) / (AXIS - 1)
    assert result.soft == pytest.approx((abs(weight(AXIS)) / (abs(1 + L) - abs(W(AXIS) * L))).max(), rel=1e-5)
    assert result.soft <= 1.005 * 0.4505 and "proven bound" in str(result)


def test_the_distillation_column():
    result = tune(*distillation(blocks.PI(0.7 * 75 * np.linalg.inv(G0), 0.7 * np.linalg.inv(G0))))
    assert result.soft == pytest.approx(45.07, rel=5e-3) and result.proven == [True]


def test_the_uncertain_motor():
    ranges = {"R": (1.2, 2.8), "L": (0.3, 0.7), "K": (0.012, 0.019), "F": (0.1, 0.3), "J": (0.016, 0.024)}
    result = tune(Diagram(y=(Uncertain(motor, **ranges), "u"), u=(blocks.PID(), "r - y")), MOTOR_GOALS)
    x = list(result.parameters["u"].values())
    corners = [
        max(motor_peer(x, **dict(zip(ranges, corner, strict=True)))[0])
        for corner in itertools.product(*ranges.values())
    ]
    assert max(corners) <= result.soft * (1 + 1e-5) and result.soft <= 1.005 * 1.3457
    assert max(motor_peer(x, **result.worst_case)[0]) == pytest.approx(result.soft, rel=1e-4)
    assert not any(result.proven) and "no proof" in str(result)


def masses(k):
    return StateSpace([[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]], [0, 0, 1, 0], [0, 1, 0, 0])


def test_two_masses():
    result = tune(
        Diagram(y=(Uncertain(masses, k=(0.5, 2)), "u"), u=(blocks.StateSpace(4), "-y")), hard=goals.Poles()
    )
    K = result.controller.to_control()
    assert result.feasible and all(
        control.feedback(masses(k).to_control(), K).poles().real.max() < 0 for k in np.linspace(0.5, 2, 400)
    )


def test_a_worst_case_inside_the_range():
    def plant(w):
        return control.tf(w**2, [1, 0.04 * w, w**2])

    diagram = Diagram(y=(Uncertain(plant, w=(1, 10)), "u"), u=(9 / (s**2 + 0.12 * s + 9), "r"))
    result = tune(diagram, goals.Gain("r", "y"))
    assert result.worst_case["w"] == pytest.approx(3, rel=1e-2) and result.soft == pytest.approx(
        625, rel=2e-3
    )


def test_instability_inside_the_range():
    gain = Uncertain(lambda a: 8.01 - 30 * (a - 0.37) ** 2 * (abs(a - 0.37) < 0.5), a=(0, 0.8))
    result = tune(Diagram(y=(1 / (s + 1) ** 3, "u"), u=(gain, "r - y")), goals.Gain("r", "y", band=(10, 20)))
    assert (
        result.soft == np.inf
        and not result.stable
        and result.worst_case["a"] == pytest.approx(0.37, abs=0.02)
    )


def test_an_uncertain_delay():
    result = tune_pid(Uncertain(lambda k, T: delayed(k / (2 * s + 1), T), k=(1, 1.5), T=(0.5, 1)), "PI")
    assert result.ki == pytest.approx(tune_pid(delayed(1.5 / (2 * s + 1), 1), "PI").ki, rel=1e-3)


def test_a_delay_in_discrete_time():
    G = control.c2d(1 / (s + 1), 0.1)
    expected = tune_pid(G * control.tf(1, [1, 0, 0, 0], 0.1), "PI").ki
    assert tune_pid(delayed(G, 0.3), "PI").ki == pytest.approx(expected, rel=1e-4)
    at = np.geomspace(0.01, 31, 300)
    data = FrequencyResponse(G(np.exp(0.1j * at)) * np.exp(-0.3j * at), at, dt=0.1)
    assert tune_pid(data, "PI").ki == pytest.approx(expected, rel=1e-3)


def test_the_variance_under_a_delay():
    result = tune(
        Diagram(y=(delayed(1 / (s + 1), 0.5), "u"), u=(blocks.Gain(2), "-y")), goals.Variance("u", "y")
    )
    closed = control.feedback(control.ss(1 / (s + 1)) * control.ss(*scaled_pade(0.5, 12)), 2)
    assert result.soft == pytest.approx(control.norm(closed, 2), rel=1e-5)


def around(element):
    return Diagram(v=(element, "u"), y=(1 / (s + 1), "u + v"), u=(blocks.PI(), "r - y"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: delayed(1, -1), "delayed.*negative"),
        (lambda: Uncertain(motor, R=(3, 1)), "Uncertain.*R.*crossed"),
        (lambda: Uncertain(motor, Q=(1, 3)), "Uncertain.*Q"),
        (
            lambda: Diagram(a=(Uncertain(motor, R=(1, 3)), "u"), b=(Uncertain(motor, R=(1, 2)), "u")),
            "one name",
        ),
        (lambda: Diagram(y=(delayed(control.tf(1, [1, 0], 0.1), 0.25), "u")), "'y'.*whole number"),
        (lambda: tune(around(HEAT), goals.Poles(1)), "FrequencyResponse element at 'v'"),
        (
            lambda: tune(around(UncertainDynamics(0.1)), goals.Variance("u", "y")),
            "UncertainDynamics element at 'v'",
        ),
        (lambda: tune(around(delayed(0.1, 1)), goals.Poles(0, 0, 10)), "delayed element at 'v'"),
        (lambda: FrequencyResponse([1, 2], [1, 2, 3]), "FrequencyResponse.*shape"),
        (lambda: FrequencyResponse([1, np.nan], [1, 2]), "NaN"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("seed", [1, 3])
def test_no_sample_is_worse_than_the_worst_case(seed):
    assert 0.7 < sampled_excess(seed, 300) <= 1.005


def test_workers_give_the_same_design_for_an_uncertain_delay():
    plant = Uncertain(lambda T: delayed(1 / (2 * s + 1), T), T=(0.5, 1))
    assert tune_pid(plant, "PI", n_jobs=2, starts=2).ki == tune_pid(plant, "PI", starts=2).ki

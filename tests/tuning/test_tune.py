"""`tune` and `tune_pid` on rational plants, recomputed with python-control."""

import pickle

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

import stabman
from benchmarks.tuning_problems import PROBLEMS, peak, pid, s
from stabman import (
    Diagram,
    InputError,
    Parameter,
    StabilizationError,
    Uncertain,
    blocks,
    goals,
    plot,
    tune,
    tune_pid,
)
from tests.support import both_domains, general_plant

LAGS = 1 / (s + 1) ** 3


def loop(G=LAGS, block=None):
    return Diagram(y=(G, "u"), u=(block or blocks.PI(), "r - y"))


@pytest.mark.parametrize("name", PROBLEMS)
def test_reference_problems(name):
    problem = PROBLEMS[name]()
    result = problem.solve(seed=0)
    soft, hard = problem.peer(problem.vector(result.parameters))
    assert result.values == pytest.approx(soft + hard, rel=2e-3 if "decay" in name else 1e-4)
    assert max(soft) <= 1.005 * problem.reference and max(hard, default=0) <= 1 + 1e-5 and result.feasible


@both_domains
@pytest.mark.parametrize("order", [0, 1])
def test_one_goal_is_a_design(dt, order):
    plant = general_plant(np.random.default_rng(order), dt, 3)
    diagram = Diagram.from_plant(
        plant, blocks.StateSpace(order, shape=(2, 3)) if order else blocks.Gain(shape=(2, 3))
    )
    for goal, design in ((goals.Gain, stabman.design_hinf), (goals.Variance, stabman.design_h2)):
        assert tune(diagram, goal("w", "z"), starts=3).soft == pytest.approx(
            design(plant, order=order, starts=3).cost, rel=1e-3
        )


@pytest.mark.parametrize(("gain", "speed"), [(1e-7, 1e-4), (-1e6, 1e5)])
def test_any_units(gain, speed):
    result = tune_pid(gain / (s / speed + 1) ** 3, "PI", Mt=None)
    assert result.ki * gain / speed == pytest.approx(0.32534, rel=1e-4) and result.kd == result.Tf == 0


def test_the_filter_that_tune_pid_chooses():
    result = tune_pid(LAGS)
    assert 5 < result.kd / result.kp / result.Tf < 20 and result.ki > 2 * 0.3253
    limited = tune_pid(LAGS, max_noise_gain=5)
    assert peak(control.feedback(limited.controller.to_control(), LAGS)) == pytest.approx(5, rel=1e-5)


@pytest.mark.parametrize("dt", [0, 0.2])
def test_a_step_response(dt):
    G = control.c2d(LAGS, dt) if dt else LAGS
    hard = [
        goals.StepResponse("r", "y", overshoot=0.05, settling_time=8),
        goals.StepResponse("r", "u", peak=4),
    ]
    result = tune(loop(G, blocks.PID(Tf=0.3)), goals.IntegratedError("u", "y"), hard)
    C, times = result.controller.to_control(), np.arange(0, 60, dt or 0.005)
    y, u = (
        np.array(control.step_response(T, times).outputs)
        for T in (control.feedback(G * C), control.feedback(C, G))
    )
    expected = [max((y.max() - 1) / 0.05, abs(y[times > 8 - 1e-9] - 1).max() / 0.02), abs(u).max() / 4]
    assert result.values[1:] == pytest.approx(expected, rel=1e-4) and result.hard == pytest.approx(
        1, abs=1e-5
    )


def test_margins_and_the_open_loop():
    result = tune(loop(), goals.Tracking("r", "y", 2), goals.Margins("u", 6, 45))
    L = LAGS * pid(*result.parameters["u"].values())
    gain, phase, _, crossover = control.margin(L)
    expected = (
        20 * np.log10(gain),
        phase,
        np.radians(phase) / crossover,
        1 / peak(control.feedback(1, L) - 0.5),
    )
    assert result.margins("u") == pytest.approx(expected, rel=1e-6) and phase >= 45
    assert result.loop("u").to_control()(1j) == pytest.approx(L(1j))
    assert result.frequency_response("r", "y", [1]).item() == pytest.approx(control.feedback(L)(1j))


def test_the_disk_margins_of_several_loops():
    G = control.ss(np.diag([-1.0, -2, -3]), [[1, 20, 0], [0.1, 1, 3], [1, 0, 1]], np.eye(3), 0)
    result = tune(Diagram(y=(G, "u"), u=(blocks.Gain(0.5 * np.eye(3)), "-y")), goals.Margins("u", 0, 90))
    at = np.append(1e-6, np.geomspace(0.01, 100, 300))
    M = 2 * np.linalg.inv(np.eye(3) + 0.5 * G(1j * at).transpose(2, 0, 1)) - np.eye(3)
    slycot = pytest.importorskip("slycot")
    assert result.soft == pytest.approx(
        max(slycot.ab13md(X, np.ones(3, int), np.full(3, 2))[0] for X in M), rel=1e-3
    )


def test_a_notch_and_a_shared_block_on_two_plants():
    notch, controller = blocks.Notch(), blocks.LeadLag()
    plants = [w**2 / (s * (s**2 + 0.02 * w * s + w**2)) for w in (9, 10)]
    diagrams = [Diagram(y=(G, "u"), u=(notch, "v"), v=(controller, "r - y")) for G in plants]
    result = tune(diagrams, goals.Gain("u", "y"), goals.Sensitivity("y", 1.5), starts=3)
    C = result.controllers["u"].to_control() * result.controllers["v"].to_control()
    assert (
        result.soft == pytest.approx(max(peak(control.feedback(G, C)) for G in plants), rel=1e-5)
        and result.feasible
    )


def test_a_custom_block_within_bounds():
    block = blocks.Custom(
        lambda k, Ti: (0, 1, k / Ti, k), k=Parameter(bounds=(0.01, 0.5)), Ti=Parameter(bounds=(0.1, 10))
    )
    wanted = goals.IntegratedError("u", "y"), goals.Sensitivity("y", 1.4)
    custom, plain = (
        tune(loop(block=block), *wanted),
        tune(loop(block=blocks.PI(Parameter(bounds=(0, 0.5)))), *wanted),
    )
    assert custom.parameters["u"]["k"] == plain.parameters["u"]["kp"] == 0.5 and custom.soft == pytest.approx(
        plain.soft, rel=1e-5
    )


def test_hard_goals_alone_and_hard_goals_that_fail():
    result = tune(loop(), hard=[goals.Tracking("r", "y", 30, peak_error=1.5), goals.Margins("u")])
    assert result.feasible and result.converged and result.hard <= 1 and result.soft == 0
    with pytest.warns(UserWarning, match=r"Sensitivity\('y'\).*infinite frequency"):
        result = tune(loop(), goals.IntegratedError("u", "y"), goals.Sensitivity("y", 0.5), starts=1)
    assert (
        not result.feasible and result.stable and result.status == "infeasible" and "NOT met" in str(result)
    )


def test_seeds_workers_starts_and_stops(capsys):
    wanted = loop(), goals.Tracking("r", "y", 3), goals.Margins("u")
    first, second = tune(*wanted, seed=3, progress=True), tune(*wanted, seed=3, n_jobs=2)
    assert first.parameters == second.parameters and "Tuning" in capsys.readouterr().err
    assert len(tune(*wanted, initial=first).history) <= 3 and "kp" in first._repr_html_()
    assert pickle.loads(pickle.dumps(first)).margins("u") == first.margins("u")
    assert tune(*wanted[:2], callback=lambda record: True).status == "callback"
    assert tune(*wanted[:2], initial={"u": {"kp": 0.1, "ki": 0.1}}, max_time=0).status == "max_time"

    def press(record):
        raise KeyboardInterrupt

    with pytest.raises(stabman.Interrupted) as caught:
        tune(*wanted, callback=press)
    assert caught.value.design.stable


def test_a_hidden_unstable_cancellation():
    signals = {"y": (1 / (s - 1), "v"), "v": ((s - 1) / (s + 1), "u")}
    assert tune(Diagram(**signals, u=(blocks.Gain(1), "r - y")), goals.Gain("r", "y")).soft == np.inf
    with pytest.raises(StabilizationError, match="mode at 1"):
        tune(Diagram(**signals, u=(blocks.PI(), "r - y")), goals.Gain("r", "y"))


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (goals.Margins("uu"), "Margins.*Did you mean 'u'"),
        (goals.Gain("r", "f", name="filter"), "no block can affect filter"),
        (goals.Sensitivity("y", s / (s + 1)), "Sensitivity.*zero frequency"),
        (goals.ComplementarySensitivity("y", 1 / s**4), "ComplementarySensitivity.*infinite frequency"),
        (goals.IntegratedError("u", "y"), "IntegratedError.*integrator"),
        (goals.Variance("y", "y"), "Variance.*directly"),
        (goals.Tracking("r", ["y", "u"], 1), "Tracking.*width"),
        (goals.Gain("r", "y", weight=control.tf(1, [1, 0], 0.1)), "Gain.*sample times"),
        (goals.ControllerPoles(blocks.PI()), "not in the diagram"),
        ("y", "must be a goal"),
    ],
    ids=str,
)
def test_goals_that_make_no_sense(goal, message):
    with pytest.raises(InputError, match=message):
        tune(Diagram(y=(LAGS, "u"), u=(blocks.Gain(), "r - y"), f=(LAGS, "r")), goal)


@pytest.mark.parametrize("plant", [LAGS, Uncertain(lambda k: k * LAGS, k=(0.8, 1.2))], ids=["one", "many"])
def test_the_pictures(plant):
    wanted = [
        goals.Sensitivity("y", 2),
        goals.StepResponse("r", "y", overshoot=0.1, settling_time=9),
        goals.Poles(0.1, 0.5),
        goals.Margins("u"),
        goals.LoopShape("u", 0.3),
        goals.Variance("u", "y"),
    ]
    result = tune(loop(plant, blocks.PI(0.6, 0.3)), wanted)
    axes = plot.goals(result)
    curve = next(line for line in axes[0].lines if line.get_label() in ("tuned", "worst case"))
    assert 10 ** (curve.get_ydata().max() / 20) == pytest.approx(2 * result.values[0], rel=1e-3)
    assert (
        len(axes) == 6 and all(ax.lines for ax in axes) and (len(axes[0].lines) > 10) == (plant is not LAGS)
    )
    plt.close("all")

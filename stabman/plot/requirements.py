"""Each goal of a tuning against its limit, in the picture that an engineer expects for it."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from matplotlib.axes import Axes

from ..checks import Array
from ..costs.peak.loop_metric import spectrum_of
from ..costs.step.limits import Kind, StepLimitRatio
from ..errors import InputError
from ..systems.grids import sweep
from ..tuning.closed_loop.channel import Channel, Nominal
from ..tuning.closed_loop.terms import PoleTerm, Term
from ..tuning.elements.measured import Tabulated
from ..tuning.goals.frequency import IntegratedError, Variance
from ..tuning.goals.goal import Goal
from ..tuning.goals.loop import Crossover, LoopShape, Margins
from ..tuning.goals.time import Poles, StepResponse
from ..tuning.goals.weights import fraction
from ..tuning.result import Tuning, verdict, workings_of
from ..tuning.solve.worst_case import WorstCaseSearch
from .style import BLUE, GREEN, GREY, ORANGE, VERMILION, legend

#: How many points of the uncertain set are drawn behind the worst one.
SPREAD = 24


def draw_goals(result: Tuning, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw each goal of a tuning on its own axes, for `plot.goals`."""
    if not isinstance(result, Tuning) or not result.goals:
        raise InputError("plot.goals needs the result of tune or tune_pid, with at least one goal")
    tuning_problem, tuned = workings_of(result)
    count = len(result.goals)
    if axes is None:
        import matplotlib.pyplot

        rows = -(-count // 2)
        columns = min(count, 2)
        figure = matplotlib.pyplot.figure(figsize=(5.2 * columns, 3.6 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    panels = list(np.ravel(np.array(axes, object)))
    if len(panels) < count:
        raise InputError(f"there are {count} goals, and {len(panels)} axes; give one axes for each goal")
    K = tuning_problem.variables.gain(tuned.x)
    others = tuning_problem.cases(*WorstCaseSearch(tuning_problem).some(SPREAD))
    for k, (goal, ax) in enumerate(zip(result.goals, panels, strict=False)):
        worst = max(
            tuning_problem.cases(tuned.worst_case.places[k]), key=lambda case: case.values(K, [k]).item()
        )
        spread = [case for case in others if case is not worst]
        draw = next(function for kind, function in _PICTURES if isinstance(goal, kind))
        for case in spread:
            draw(
                ax,
                goal,
                case.terms[k],
                K,
                {
                    "color": GREY,
                    "alpha": 0.4,
                    "linewidth": 0.7,
                    "label": "other cases" if case is spread[0] else "",
                },
            )
        marked = bool(spread or worst.robustness)
        draw(
            ax,
            goal,
            worst.terms[k],
            K,
            {
                "color": VERMILION if marked else BLUE,
                "label": "worst case" if marked else "tuned",
                "zorder": 3,
            },
        )
        value = result.values[k]
        ax.set_title(
            f"{goal}: "
            + (f"{value:.4g}, {verdict(result, k)}".rstrip(", ") if value < math.inf else "unstable"),
            fontsize="medium",
        )
        legend(ax).grid(alpha=0.3)
    return panels[:count]


#: How a case is drawn. The one in front, which has a zorder, brings the limit with it.
Style: TypeAlias = dict[str, Any]
_LIMIT: Style = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "limit"}


def _frequencies(term: Term, K: Array) -> tuple[Array, Array]:
    """The frequencies worth showing for a goal: in the units of `Transfer`, and in rad/s."""
    closed = term.generalized.closed(K)
    dt = term.generalized.interconnection.graph.dt
    closed.stable()
    (low, high), _ = spectrum_of(closed.transfer.poles + 1e-100, closed.domain)
    middle = float(np.median(abs(closed.domain.as_continuous(closed.transfer.poles)))) or high
    low = max(low, middle / 1e3)
    high = min(
        high,
        1e4 * middle,
        *(part.marks[-1] for part in term.generalized.exact if isinstance(part, Tabulated)),
    )
    top = min(3 * high, 0.999 * closed.domain.highest_frequency)
    grid = sweep(low / 10, top, 80, closed.scan[0])
    return grid, grid / (dt or 1.0)


def _decibels(gains: Array) -> Array:
    return 20 * np.log10(np.maximum(abs(gains), 1e-15))


def _bode(ax: Axes, goal: Goal, term: Term, K: Array, style: Style) -> None:
    """The gain with its weights, and without its limit, which is drawn beside it."""
    at, shown = _frequencies(term, K)
    view = term.view
    closed = term.generalized.closed(K)
    limit = abs(
        vars(goal).get("limit", fraction([1], [1])).at(at, term.generalized.interconnection.graph.dt)
    ).ravel()
    ax.semilogx(shown, _decibels(view.gains(closed, at) * limit), **style)
    if "zorder" not in style:
        return
    if term.generalized.blocks:
        ax.semilogx(
            shown,
            _decibels(Nominal(term.generalized, view.channel).gains(closed, at) * limit),
            color=BLUE,
            label="nominal",
        )
    if isinstance(goal, Variance | IntegratedError):
        ax.set_ylabel(
            "gain of T/s, in dB"
            if isinstance(goal, IntegratedError)
            else "gain, in dB; the limit is on its area"
        )
    else:
        ax.set_ylabel("gain, in dB")
    if not isinstance(goal, Variance):
        low, high = view.channel.band or (0, math.inf)
        inside = (at >= low) & (at <= (high or 10 * at[0]))
        ax.semilogx(shown[inside], _decibels(limit[inside]), **_LIMIT)
    ax.set_xlabel("frequency, in rad/s")


def _loop(term: Term, K: Array, at: Array) -> Array:
    """The open loop of a goal on S and T."""
    route = term.view.channel.route
    size = route.inputs.shape[1]
    half = route.outputs.shape[1] // 2
    outputs = np.hstack([route.inputs.T, np.zeros((size, half))])
    S = Nominal(
        term.generalized, Channel(route._replace(outputs=outputs, direct=np.zeros((size, size))))
    ).response(term.generalized.closed(K), at)
    return np.linalg.pinv(S, rcond=1e-300) - np.eye(size)


def _shape(ax: Axes, goal: Goal, term: Term, K: Array, style: Style) -> None:
    """The loop's singular values, and the target with its tolerance."""
    at, shown = _frequencies(term, K)
    shape = cast(LoopShape, goal)
    for k, gains in enumerate(np.linalg.svd(_loop(term, K, at), compute_uv=False).T):
        ax.semilogx(shown, _decibels(gains), **(style | {"label": ""} if k else style))
    if "zorder" in style:
        target = _decibels(shape.target.at(at, term.generalized.interconnection.graph.dt)).ravel()
        ax.semilogx(shown, target, **_LIMIT | {"label": "target"})
        ax.fill_between(
            shown, target - 20 * shape.tolerance, target + 20 * shape.tolerance, color=GREY, alpha=0.2
        )
        ax.set(xlabel="frequency, in rad/s", ylabel="loop gain, in dB")


def _nyquist(ax: Axes, goal: Goal, term: Term, K: Array, style: Style) -> None:
    """The loop's eigenvalues, and the disk that they must keep out of."""
    loci = np.linalg.eigvals(_loop(term, K, _frequencies(term, K)[0]))
    for k, locus in enumerate(loci.T):
        ax.plot(
            locus.real,
            locus.imag,
            "-" if loci.shape[1] == 1 else ".",
            markersize=2,
            **(style | {"label": ""} if k else style),
        )
    if "zorder" in style:
        change = min(cast(Margins, goal).radius, 0.999) * np.exp(1j * np.linspace(0, 2 * math.pi, 200))
        edge = (change - 1) / (change + 1)
        ax.fill(edge.real, edge.imag, color=ORANGE, alpha=0.3, label="disk to keep out of")
        ax.plot(-1, 0, "k+")
        reach = min(1.2 * abs(edge).max(), 6)
        ax.set(
            xlim=(-reach, reach / 2),
            ylim=(-reach / 2, reach / 2),
            xlabel="real part",
            ylabel="imaginary part",
            aspect="equal",
        )


def _crossover(ax: Axes, goal: Goal, term: Term, K: Array, style: Style) -> None:
    """The Nichols chart: the loop's gain against its phase, and the phases that it must not cross over at."""
    loop = _loop(term, K, _frequencies(term, K)[0]).ravel()
    phases = np.degrees(np.unwrap(np.angle(loop)))
    crossing = abs(_decibels(loop)).argmin()
    phases -= 360 * math.ceil(phases[crossing] / 360)
    ax.plot(phases, _decibels(loop), **style)
    if "zorder" in style:
        margin = cast(Crossover, goal).phase_margin or 0.0
        ax.plot([-180 - margin, -180 + margin], [0, 0], **_LIMIT)
        ax.plot(-180, 0, "k+")
        ax.set(xlim=(-360, 0), ylim=(-40, 40), xlabel="phase, in degrees", ylabel="loop gain, in dB")


def _step(ax: Axes, goal: Goal, term: Term, K: Array, style: Style) -> None:
    """The responses, and the corridor that they must keep to."""
    found = term.evaluate(K, True)
    limits = cast(StepResponse, goal).limits
    dt = term.generalized.interconnection.graph.dt
    if not isinstance(found, StepLimitRatio):
        return
    curve = found.curve
    errors = abs(curve.values - curve.final).max(axis=(1, 2))
    times = curve.times * (dt or 1.0)
    settled = times[np.flatnonzero(errors >= 0.01 * errors.max())[-1]]
    end = 1.5 * max(settled, limits.settling_time or 0)
    if not end:
        end = times[-1]
    for k, (i, j) in enumerate(np.ndindex(curve.final.shape)):
        ax.plot(
            times,
            curve.values[:, i, j],
            drawstyle="steps-post" if dt else "default",
            **(style | {"label": ""} if k else style),
        )
    if "zorder" not in style:
        return
    lines = [
        (sign * limits.peak, 0.0)
        for sign in {*np.sign(curve.values.flat[[abs(curve.values).argmax()]])}
        if limits.peak
    ]
    for (_, j), final in np.ndenumerate(curve.final):
        lines += (
            [(final + math.copysign(found.unit(Kind.OVERSHOOT, j), final), 0.0)] if limits.overshoot else []
        )
        if limits.undershoot:
            lines.append((-math.copysign(found.unit(Kind.UNDERSHOOT, j), final), 0.0))
        lines += [
            (final + sign * found.unit(Kind.SETTLING, j), limits.settling_time)
            for sign in (1, -1)
            if limits.settling_time
        ]
    for k, (level, start) in enumerate(lines):
        ax.plot([start, end], [level, level], **(_LIMIT | {"label": ""} if k else _LIMIT))
    ax.set(xlim=(0, end), xlabel="time", ylabel="step response")


def _poles(ax: Axes, goal: Goal, term: Term, K: Array, style: Style) -> None:
    """The poles in s, and their region."""
    poles = cast(PoleTerm, term).poles(K)
    decay, damping, fastest = cast(Poles, goal).region
    ax.plot(poles.real, poles.imag, "x", **style)
    if "zorder" in style:
        if fastest < math.inf:
            reach = fastest
        else:
            reach = 1.3 * max(abs(poles).max(initial=0), 2 * decay) or 1.0
        angles = np.linspace(-1, 1, 201) * math.acos(max(damping, decay / reach))
        edge = -np.append(reach * np.exp(1j * angles), decay * (1 + 1j * np.tan(angles[::-1])))
        ax.fill(edge.real, edge.imag, color=GREEN, alpha=0.15, label="allowed")
        ax.axvline(0, color="black", linewidth=0.5)
        ax.set(xlabel="real part", ylabel="imaginary part")


_PICTURES = (
    (Margins, _nyquist),
    (Crossover, _crossover),
    (LoopShape, _shape),
    (StepResponse, _step),
    (Poles, _poles),
    (Goal, _bode),
)

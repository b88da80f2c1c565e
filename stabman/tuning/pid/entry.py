"""The entry point for a PID loop."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, cast

import numpy as np

from ...checks import MatrixLike, Seed, as_choice, as_positive
from ...errors import InputError
from ...optimizers.base import Callback
from ...search.options import as_options
from ...systems.plant import Plant
from ...systems.statespace import SystemLike
from ..blocks.parameters import Parameter
from ..blocks.variables import Start
from ..elements.parts import Element, Part, PartLike, as_part, naming, shape_of
from ..goals.frequency import Gain
from ..goals.goal import Goal
from ..goals.loop import ComplementarySensitivity, Crossover, Sensitivity
from ..result import Tuning
from ..tune import as_start, delivered_tuning
from .crossover import crossover_design
from .lead import with_lead
from .least_error import LeastError
from .loop import PIDLoop
from .result import PIDTuning, UnfilteredTuning

#: The phase margin that goes with a crossover unless another is given, in degrees.
PHASE_MARGIN = 60.0
#: The lead that stands in for ``Tf=0`` is faster than the plant by this factor. Any lead would give the same
#: loop, and a short one leaves the signal u nearly unfiltered.
LEAD = 1e3
#: A limit is refused if the static gain breaks it by more than this fraction, which allows for measured data.
STATIC_SLACK = 1e-2


def tune_pid(
    plant: PartLike | Sequence[SystemLike | Plant | Element],
    kind: Literal["PID", "PI", "PD", "P"] = "PID",
    *,
    Ms: float | None = 1.4,
    Mt: float | None = 1.4,
    max_noise_gain: float | None = None,
    Tf: float | Parameter | None = None,
    mask: MatrixLike | None = None,
    initial: Tuning | Start | None = None,
    starts: int | None = None,
    seed: Seed = 0,
    max_time: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    crossover: float | None = None,
    phase_margin: float | None = None,
) -> PIDTuning:
    r"""Tune a PID or PI controller for the least integrated error, or for a given crossover.

    .. math:: C(s) = k_p + \frac{k_i}{s} + \frac{k_d s}{T_f s + 1}, \qquad u = C(s)\, (r - y)

    It is `tune` on ``Diagram(y=(plant, "u"), u=(block, "e"), e="r - y")``. For one loop the error is that of
    a load step: its signed integral ``1/ki``, or its absolute one wherever the signed one would cheat. For
    several loops it is the signed one of a reference step. A PID starts from the PI, and is never worse.

    Parameters
    ----------
    plant : system, or a list of them
        The plant from u to y. It may be `delayed`, a `FrequencyResponse` or `Uncertain`.
    kind : {"PID", "PI", "PD", "P"}
        The controller's terms. The last two kinds need `crossover`.
    Ms, Mt, max_noise_gain : float or None
        Limits on the peaks of S and T at y, and on the gain from r to u. None drops one.
    Tf : float, optional
        The derivative's filter, or 0 for none. By default it is tuned if the noise gain is limited. Otherwise
        it is a tenth of the ``kd/kp`` that the best PID without a filter has.
    mask : array_like of 0 and 1, optional
        For several loops, the entries that may be nonzero.
    initial, starts, seed, max_time, n_jobs, progress, callback
        The settings of the search, as in `tune`.
    crossover, phase_margin : float, optional
        In rad/s and in degrees, for one loop; they replace Ms and Mt. A crossover has a margin of 60 degrees
        by default, and a PID then has an integral time of four derivative times.

    Returns
    -------
    Tuning
        The result, which also has the attributes `kp`, `ki`, `kd` and `Tf`.

    Raises
    ------
    StabilizationError
        If no controller of this kind is found that stabilizes the plant.
    InputError
        If no PID can meet the limits, or the keywords contradict each other.

    See Also
    --------
    tune, delayed

    Examples
    --------
    >>> lags = stabman.StateSpace(np.eye(3, k=1) - np.eye(3), [0, 0, 1], [1, 0, 0])  # 1/(s + 1)^3
    >>> round(stabman.tune_pid(lags, "PI", Mt=None).ki, 4)
    0.3253
    """
    options = as_options(None, None, starts, seed, max_time, n_jobs, progress, callback)
    name = as_choice("kind", str(kind).upper(), "PID", "PI", "PD", "P")
    if crossover is None and "I" not in name:
        raise InputError(f"a {name} has no integrator, and so no integrated error; give it a crossover")
    parts = _parts(plant)
    p, m = shape_of(parts[0]) or (1, 1)
    if p > m:
        raise InputError(
            f"the plant has {p} outputs and {m} inputs, so integrators cannot hold them all; choose {m} of "
            f"the outputs"
        )

    classical = crossover is not None or phase_margin is not None
    margin = PHASE_MARGIN if phase_margin is None else phase_margin
    hard: list[Goal] = (
        [Crossover("u", crossover, margin, name="crossover")] if classical else _peak_limits(Ms, Mt)
    )
    if max_noise_gain is not None:
        hard.append(Gain("r", "u", max_noise_gain, name="max_noise_gain"))
    loop = PIDLoop(parts, (m, p), mask, hard)
    if classical and not loop.is_single:
        raise InputError(
            f"a crossover and a phase margin are those of one loop, and the plant has {m} inputs; "
            "leave them out, and use Ms"
        )
    if crossover is not None and not loop.is_one_plant:
        raise InputError("several plants cannot all cross over at one frequency; give phase_margin alone")
    if "I" in name:
        _require_reachable(loop, None if classical else Mt, max_noise_gain)

    lead = 0.0
    if "D" in name and Tf is not None and not isinstance(Tf, Parameter):
        Tf = as_positive("Tf", Tf, zero=True)
    if "D" in name and Tf == 0:
        if max_noise_gain is not None:
            raise InputError("with Tf=0 the noise gain has no bound; leave Tf out, to have the filter tuned")
        lead = 1 / (LEAD * max(loop.plants[0].typical_rate, crossover or 0))
        loop = replace(loop, parts=[with_lead(part, lead) for part in parts])

    if crossover is not None:
        found = crossover_design(loop, name, crossover, margin, Tf, options, lead)
    elif name == "PI":
        found = LeastError(loop, options, absolute=classical).pi(as_start(initial))
    else:
        designs = LeastError(loop, options, absolute=classical)
        found = designs.pid(
            _with_a_filter(as_start(initial)), lead or Tf, limits_noise=max_noise_gain is not None
        )
    return delivered_tuning(UnfilteredTuning if lead else PIDTuning, *found)


def _parts(plant: PartLike | Sequence[SystemLike | Plant | Element]) -> list[Part]:
    several = isinstance(plant, list | tuple) and len(plant) and all(hasattr(each, "dt") for each in plant)
    with naming("the plant"):
        return [as_part(each) for each in cast(Sequence[PartLike], plant if several else [plant])]


def _peak_limits(Ms: float | None, Mt: float | None) -> list[Goal]:
    goals: list[Goal] = []
    if Ms is not None:
        goals.append(Sensitivity("y", Ms, name="Ms"))
    if Mt is not None:
        goals.append(ComplementarySensitivity("y", Mt, name="Mt"))
    return goals


def _with_a_filter(start: Start) -> Start:
    """An earlier result may have Tf = 0, which is no start for a filter."""
    return {
        signal: {name: value for name, value in values.items() if name != "Tf" or np.any(value)}
        if isinstance(values, dict)
        else values
        for signal, values in start.items()
    }


def _require_reachable(loop: PIDLoop, Mt: float | None, max_noise_gain: float | None) -> None:
    """Refuse limits that no PID can meet.

    With an integrator, at frequency zero T is 1, and the gain from r to u is the plant's inverse.
    """
    if isinstance(Mt, int | float) and Mt < 1:
        raise InputError(f"Mt is {Mt:g}, and with an integrator T is 1 at frequency zero; give at least 1")
    if not isinstance(max_noise_gain, int | float):
        return
    for plant in loop.plants:
        if plant.static_gain is None:
            continue
        least = np.linalg.svd(plant.static_gain, compute_uv=False)[-1]
        if 0 < least * max_noise_gain < 1 - STATIC_SLACK:
            raise InputError(
                f"max_noise_gain is {max_noise_gain:g}, and the plant's DC gain of {least:.4g} rules that "
                f"out: to follow a constant reference the gain from r to u must be {1 / least:.4g}. "
                "Give at least that"
            )

"""The entry point for a PID loop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, cast

import numpy as np

from ..checks import Array, MatrixLike, Seed, as_choice
from ..errors import InputError, warn
from ..linalg.dense import norm
from ..optimizers.base import Callback
from ..optimizers.result import Status
from ..search.options import as_options
from ..systems.plant import Plant
from ..systems.statespace import SystemLike
from .blocks.classical import PI, PID
from .blocks.parameters import Parameter
from .blocks.variables import Start
from .diagram.diagram import Diagram
from .elements.parts import Element, PartLike, as_part, naming, shape_of
from .goals.frequency import ComplementarySensitivity, Gain, IntegratedError, Sensitivity
from .goals.goal import Goal
from .result import Tuning, workings_of
from .solve.problem import TuningProblem
from .tune import delivered_tuning, tuned

#: The derivative's filter is this many times faster than the derivative time.
FILTER = 10


class PIDTuning(Tuning):
    """A `Tuning` with the controller's numbers at hand. A PI has kd and Tf zero."""

    _open_ended = True

    def _number(self, name: str) -> float | Array:
        return self.parameters["u"].get(name, 0 * self.parameters["u"]["kp"])

    @property
    def kp(self) -> float | Array:
        """The proportional gain."""
        return self._number("kp")

    @property
    def ki(self) -> float | Array:
        """The integral gain."""
        return self._number("ki")

    @property
    def kd(self) -> float | Array:
        """The derivative gain."""
        return self._number("kd")

    @property
    def Tf(self) -> float:
        """The time constant of the derivative's filter."""
        return float(self.parameters["u"].get("Tf", 0.0))


def tune_pid(
    plant: PartLike | Sequence[SystemLike | Plant | Element],
    kind: Literal["PID", "PI"] = "PID",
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
) -> PIDTuning:
    """The PID or PI controller with the least integrated error, under limits on its robustness.

    It is `tune` on ``Diagram(y=(plant, "u"), u=(block, "e"), e="r - y")``. The error is that of a load step,
    ``1/ki``, for one loop, and that of a reference step for several.

    Parameters
    ----------
    plant : system, or a list of them
        It may be `delayed`, a `FrequencyResponse` or `Uncertain`.
    Ms, Mt, max_noise_gain : float or None
        Limits on the peaks of S and T at y, and on the gain from r to u. None drops one.
    Tf : float, optional
        The derivative's filter. By default it is tuned if the noise gain is limited, and is otherwise about a
        tenth of ``kd/kp``.
    mask : array_like of 0 and 1, optional
        For several loops, the entries that may be nonzero.
    **others
        Those of `tune`.

    Examples
    --------
    >>> lags = stabman.StateSpace(np.eye(3, k=1) - np.eye(3), [0, 0, 1], [1, 0, 0])  # 1/(s + 1)^3
    >>> round(stabman.tune_pid(lags, "PI", Mt=None).ki, 4)
    0.3253
    """
    options, kind_name = (
        as_options(None, None, starts, seed, max_time, n_jobs, progress, callback),
        as_choice("kind", str(kind).upper(), "PID", "PI"),
    )
    several = isinstance(plant, list | tuple) and all(hasattr(each, "dt") for each in plant) and len(plant)
    with naming("the plant"):
        parts = [as_part(each) for each in cast(Sequence[PartLike], plant if several else [plant])]
    p, m = shape_of(parts[0]) or (1, 1)
    if p > m:
        raise InputError(
            f"the plant has {p} outputs and {m} inputs, so integrators cannot hold them all; choose {m} of "
            f"the outputs"
        )
    limits = (
        (Sensitivity, ("y",), Ms, "Ms"),
        (ComplementarySensitivity, ("y",), Mt, "Mt"),
        (Gain, ("r", "u"), max_noise_gain, "max_noise_gain"),
    )
    hard = [
        cast(Callable[..., Goal], goal)(*at, limit, name=name)
        for goal, at, limit, name in limits
        if limit is not None
    ]
    soft = IntegratedError("u", "y") if m == 1 else IntegratedError("r", "e")

    def tuning_problem(Tf: float | Parameter | None) -> TuningProblem:
        block = PI(shape=(m, p), mask=mask) if kind_name == "PI" else PID(Tf=Tf, shape=(m, p), mask=mask)
        return TuningProblem(
            [Diagram(y=(part, "u"), u=(block, "e"), e="r - y") for part in parts], soft, hard
        )

    if kind_name == "PID" and Tf is None and max_noise_gain is None:
        # A free filter would go to zero. A first design, with one beyond the plant's poles, gives kd/kp.
        first = tuning_problem(Tf := _fast_filter(tuning_problem(1.0)))
        share = options.began + (options.deadline - options.began) / 2
        rough = PIDTuning(*tuned(first, initial, replace(options, deadline=share)))
        if rough.status in (Status.INTERRUPTED, Status.CALLBACK):
            return delivered_tuning(PIDTuning, *workings_of(rough))
        initial, Tf = (
            rough,
            max(norm(np.asarray(rough.kd)) / (FILTER * norm(np.asarray(rough.kp)) or math.inf), Tf / 100),
        )
    result = delivered_tuning(PIDTuning, *tuned(tuning_problem(Tf), initial, options))
    if result.status is Status.UNBOUNDED_GAIN:
        warn(
            "on this plant Ms and Mt allow gains without bound; give max_noise_gain, or model the delay "
            "and the fast lags"
        )
    return result


def _fast_filter(tuning_problem: TuningProblem) -> float:
    """A time constant ten times shorter than the plant's typical one, and no shorter than half a sample."""
    plant = tuning_problem.cases()[0].whole.plant.natural
    rates = abs(plant.domain.as_continuous(plant.poles))
    rates = rates[rates > 1e-7 * plant.speed]
    rate = math.exp(np.log(rates).mean()) if len(rates) else plant.speed
    return max(1 / (FILTER * rate), 0.5) * tuning_problem.dt if tuning_problem.dt else 1 / (FILTER * rate)

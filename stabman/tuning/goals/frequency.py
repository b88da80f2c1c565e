"""Goals on a frequency response. All take `open` and `name`, and those on a peak take `band`."""

import math
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np

from ...checks import as_choice, as_positive
from ...errors import InputError
from ..closed_loop.channel import Channel, View
from ..closed_loop.step_terms import AbsoluteTerm
from ..closed_loop.terms import CrossoverTerm, PeakTerm, StaticTerm, Term, VarianceTerm
from ..diagram.signal_graph import SignalGraph, path_around, path_between
from ..diagram.sums import Signals
from ..elements.parts import naming
from .goal import Band, Goal, as_band
from .weights import Weight, WeightLike, as_weighting, fraction

ALL = slice(None)


class _NoLimit(int):
    """The default limit of a goal that is mostly just minimized. It divides by 1, and asks for nothing."""


NO_LIMIT = _NoLimit(1)


class PeakGoal(Goal):
    """A goal on the peak of a weighted response."""

    band: tuple[float, float] | None

    def term(self, view: View) -> Term:
        return PeakTerm(view)


class _Weighted(Goal):
    inputs: Signals
    outputs: Signals
    limit: Weight
    weight: Weight | None
    input_weight: Weight | None
    band: tuple[float, float] | None

    def _describe(
        self,
        inputs: Signals,
        outputs: Signals,
        limit: WeightLike,
        weights: tuple[WeightLike | None, WeightLike | None],
        open: Signals,
        band: Band | None,
        name: str | None,
    ) -> None:
        Goal.__init__(self, (inputs, outputs), open, name, inputs=inputs, outputs=outputs)
        vars(self)["open_ended"] = limit is NO_LIMIT
        with naming(self.name):
            given = zip(("weight", "input_weight"), weights, strict=True)
            vars(self).update(
                {key: None if value is None else as_weighting(key, value) for key, value in given}
            )
            vars(self).update(
                limit=as_weighting("the limit", limit, limit=True), band=as_band(band), _over=None
            )
        vars(self)["_over"] = self.limit.inverse()

    def channel(self, graph: SignalGraph) -> Channel:
        route = path_between(graph.layout, self.inputs, self.outputs, self.open, self.name)
        left = tuple((weight, ALL) for weight in (self.weight, vars(self)["_over"]) if weight is not None)
        return Channel(route, left, self.input_weight, self.band)


class Gain(_Weighted, PeakGoal):
    """The peak of ``weight T input_weight`` over `limit`, with T the transfer from `inputs` to `outputs`.

    A limit is a number, or a system whose magnitude is the bound. Limits and weights may be improper or have
    integrators.
    """

    def __init__(
        self,
        inputs: Signals,
        outputs: Signals,
        limit: WeightLike = 1,
        *,
        weight: WeightLike | None = None,
        input_weight: WeightLike | None = None,
        open: Signals = (),
        band: Band | None = None,
        name: str | None = None,
    ) -> None:
        self._describe(inputs, outputs, limit, (weight, input_weight), open, band, name)


class Variance(_Weighted):
    """The H2 norm of ``weight T input_weight`` over `limit`: the outputs' root mean square under white
    noise."""

    refuses = ("UncertainDynamics",)

    def __init__(
        self,
        inputs: Signals,
        outputs: Signals,
        limit: WeightLike = NO_LIMIT,
        *,
        weight: WeightLike | None = None,
        input_weight: WeightLike | None = None,
        open: Signals = (),
        name: str | None = None,
    ) -> None:
        self._describe(inputs, outputs, limit, (weight, input_weight), open, None, name)

    def term(self, view: View) -> Term:
        return VarianceTerm(view)


class IntegratedError(_Weighted):
    """An integral of the response y to a step, over `limit`. For several signals, the 2-norm of them.

    Parameters
    ----------
    kind : {"signed", "absolute", "time-weighted"}
        The integral of ``y``, of ``|y|`` or of ``t |y|``. From a load to the output under a PID the first is
        ``1/ki``. It is the quickest, but errors of both signs cancel in it.
    """

    kind: str

    def __init__(
        self,
        inputs: Signals,
        outputs: Signals,
        limit: float = NO_LIMIT,
        *,
        open: Signals = (),
        name: str | None = None,
        kind: Literal["signed", "absolute", "time-weighted"] = "signed",
    ) -> None:
        if name is None and kind != "signed":
            name = f"IntegratedError({inputs!r}, {outputs!r}, kind={kind!r})"
        self._describe(inputs, outputs, limit, (None, None), open, (0, 0), name)
        with naming(self.name):
            vars(self)["kind"] = as_choice("kind", kind, "signed", "absolute", "time-weighted")
        vars(self)["weight"] = fraction([1], [1, 0])
        if kind != "signed":
            vars(self)["refuses"] = ("UncertainDynamics",)

    def term(self, view: View) -> Term:
        if self.kind == "signed":
            return StaticTerm(view)
        return AbsoluteTerm(view, timed=self.kind == "time-weighted")


class Crossover(Goal):
    """One loop has the gain 1 at a frequency in rad/s, and a phase margin in degrees at every crossover.

    The value is the largest of ``|L|`` and ``1/|L|`` at that frequency, and of the required margin divided
    by the achieved one. With None for the frequency it asks for the margin alone.
    """

    refuses = ("UncertainDynamics",)
    at: Signals
    frequency: float | None
    phase_margin: float | None

    def __init__(
        self,
        at: Signals,
        frequency: float | None,
        phase_margin: float | None = None,
        *,
        open: Signals = (),
        name: str | None = None,
    ) -> None:
        super().__init__((at,), open, name, at=at)
        with naming(self.name):
            if frequency is not None or phase_margin is None:
                frequency = as_positive("frequency", frequency)
            if phase_margin is not None:
                phase_margin = as_positive("phase_margin", phase_margin)
                if phase_margin >= 180:
                    raise InputError(f"phase_margin must be below 180 degrees, not {phase_margin:g}")
        vars(self).update(frequency=frequency, phase_margin=phase_margin)

    @property
    def rates(self) -> tuple[float, ...]:
        return () if self.frequency is None else (self.frequency,)

    def channel(self, graph: SignalGraph) -> Channel:
        route = path_around(graph.layout, self.at, self.open, self.name, (1, 0))
        if len(route.direct) > 1:
            raise InputError(
                f"{self}: a crossover is that of one loop, and the signal has width {len(route.direct)}; "
                "name "
                "one of its entries, as in 'u[0]'"
            )
        if graph.dt and (self.frequency or 0) * graph.dt >= math.pi:
            raise InputError(
                f"{self}: the frequency must be below the Nyquist one, {math.pi / graph.dt:g} rad/s"
            )
        return Channel(route)

    def term(self, view: View) -> Term:
        period = view.generalized.interconnection.graph.dt or 1.0
        frequency = None if self.frequency is None else self.frequency * period
        margin = None if self.phase_margin is None else math.radians(self.phase_margin)
        return CrossoverTerm(view, frequency, margin)


class LoopGoal(PeakGoal):
    """A goal on the loop at a signal: on the stack of ``a S + b T`` for each pair in `mixes`."""

    at: Signals
    mixes: ClassVar[tuple[tuple[float, float], ...]]
    #: The weight of each pair in `mixes`.
    weights: tuple[Weight, ...]

    def channel(self, graph: SignalGraph) -> Channel:
        route = path_around(graph.layout, self.at, self.open, self.name, *self.mixes)
        size = route.inputs.shape[1]
        return Channel(
            route,
            tuple((weight, slice(k * size, (k + 1) * size)) for k, weight in enumerate(self.weights)),
            None,
            self.band,
        )


class _Limited(LoopGoal):
    limit: Weight

    def __init__(
        self,
        at: Signals,
        limit: WeightLike,
        *,
        open: Signals = (),
        band: Band | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__((at,), open, name, at=at)
        with naming(self.name):
            vars(self).update(limit=as_weighting("the limit", limit, limit=True), band=as_band(band))
        vars(self)["weights"] = (self.limit.inverse(),)


class Sensitivity(_Limited):
    """The peak of the sensitivity S at a signal, over `limit`."""

    mixes = ((1, 0),)


class ComplementarySensitivity(_Limited):
    """The peak of ``T = I - S`` at a signal, over `limit`."""

    mixes = ((0, 1),)


class LoopShape(LoopGoal):
    """The peak of the stack ``[target S; T/target] / 10^tolerance``.

    So the loop's gain is above the target's where that is high, and below it where it is low. A number stands
    for ``target/s``, which crosses over there. `tolerance` is in decades.
    """

    mixes = (1, 0), (0, 1)
    target: Weight
    tolerance: float
    _crossover: tuple[float, ...]

    def __init__(
        self,
        at: Signals,
        target: WeightLike,
        *,
        tolerance: float = 0.1,
        open: Signals = (),
        band: Band | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__((at,), open, name, at=at)
        with naming(self.name):
            crossover = (as_positive("the target", target),) if np.isscalar(target) else ()
            if crossover:
                shape = fraction(crossover, [1, 0])
            else:
                shape = as_weighting("the target", target, limit=True)
            vars(self).update(
                target=shape, weights=(shape, shape.inverse()), band=as_band(band), _crossover=crossover
            )
            vars(self)["tolerance"] = as_positive("tolerance", tolerance, zero=True)

    @property
    def rates(self) -> tuple[float, ...]:
        return self._crossover

    def channel(self, graph: SignalGraph) -> Channel:
        channel = super().channel(graph)
        return replace(
            channel, route=channel.route._replace(outputs=channel.route.outputs / 10**self.tolerance)
        )


class Margins(LoopGoal):
    """Disk margins: the loop at a signal stays stable under any mix of such changes of gain and phase.

    The value is the peak of ``a (2 S - I)``, diagonally scaled for several loops, where
    ``a = max((g - 1)/(g + 1), tan(phase/2))`` and g is the gain as a ratio.
    """

    mixes = ((1, -1),)
    #: The factor a of the class's docstring, which is the radius of the disk.
    radius: float

    def __init__(
        self,
        at: Signals,
        gain_db: float = 6,
        phase_deg: float = 45,
        *,
        open: Signals = (),
        band: Band | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__((at,), open, name, at=at)
        with naming(self.name):
            phase = as_positive("phase_deg", phase_deg, zero=True)
            if phase >= 180:
                raise InputError(f"phase_deg must be below 180, not {phase:g}")
            radius = max(
                math.tanh(as_positive("gain_db", gain_db, zero=True) * math.log(10) / 40),
                math.tan(math.radians(phase) / 2),
            )
            vars(self).update(radius=radius, weights=(fraction([radius], [1]),), band=as_band(band))

    def channel(self, graph: SignalGraph) -> Channel:
        channel = super().channel(graph)
        return replace(channel, scaled=len(channel.route.direct) > 1)


class Tracking(PeakGoal):
    """The outputs follow the inputs: the peak of the error ``I - T`` over ``(peak_error s + c dc_error)/(s +
    c)``.

    There ``c = 2/response_time``.
    """

    inputs: Signals
    outputs: Signals
    response_time: float
    limit: Weight
    _over: Weight

    def __init__(
        self,
        inputs: Signals,
        outputs: Signals,
        response_time: float,
        *,
        dc_error: float = 1e-3,
        peak_error: float = 1.2,
        open: Signals = (),
        band: Band | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__((inputs, outputs), open, name, inputs=inputs, outputs=outputs)
        with naming(self.name):
            c = 2 / as_positive("response_time", response_time)
            limit = fraction(
                [as_positive("peak_error", peak_error), c * as_positive("dc_error", dc_error, zero=True)],
                [1, c],
            )
            vars(self).update(response_time=2 / c, limit=limit, _over=limit.inverse(), band=as_band(band))

    @property
    def rates(self) -> tuple[float, ...]:
        return (2 / self.response_time,)

    def channel(self, graph: SignalGraph) -> Channel:
        route = path_between(graph.layout, self.inputs, self.outputs, self.open, self.name)
        z = len(route.direct)
        w = route.direct.shape[1]
        if z != w:
            raise InputError(
                f"{self}: the inputs have width {w} and the outputs width {z}, so one cannot follow the other"
            )
        return Channel(
            route._replace(outputs=-route.outputs, direct=np.eye(z)), ((self._over, ALL),), None, self.band
        )

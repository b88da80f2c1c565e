"""Goals on a frequency response. All take `open` and `name`, and those on a peak take `band`."""

from __future__ import annotations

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
    r"""Limit the peak gain between two signals.

    .. math:: \text{value} = \| W\, T\, W_\text{in} / \text{limit} \|_\infty

    Limits and weights may be improper, or have integrators.

    Parameters
    ----------
    inputs : str or list of str
        The signals at which the transfer begins.
    outputs : str or list of str
        The signals at which the transfer ends.
    limit : number or system
        The bound on the gain. For a system, its magnitude at each frequency is the bound.
    weight, input_weight : number, array or system, optional
        The weights on the outputs and on the inputs of the transfer T.
    open : str or list of str
        Signals that are set to zero for this goal, which opens their loops.
    band : (float, float), optional
        The range of frequencies that counts, in rad/s.
    name : str, optional
        What results and messages call the goal.

    See Also
    --------
    Variance, Sensitivity

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(0, 1, 1), "u"), u=(2, "r - y"))
    >>> round(stabman.tune(loop, stabman.goals.Gain("r", "u", limit=4)).soft, 4)
    0.5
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
    r"""Limit the root mean square of some outputs under unit white noise.

    .. math:: \text{value} = \| W\, T\, W_\text{in} \|_2 / \text{limit}

    Parameters
    ----------
    inputs : str or list of str
        The signals at which the transfer begins.
    outputs : str or list of str
        The signals at which the transfer ends.
    limit : float
        The bound on the H2 norm.
    weight, input_weight : number, array or system, optional
        The weights on the outputs and on the inputs of the transfer T.
    open : str or list of str
        Signals that are set to zero for this goal, which opens their loops.
    name : str, optional
        What results and messages call the goal.

    See Also
    --------
    Gain

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(0, 1, 1), "u"), u=(2, "r - y"))
    >>> round(stabman.tune(loop, stabman.goals.Variance("r", "y")).soft, 4)
    1.0
    """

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
    """Limit an integral of the response y to a step. For several signals it is the 2-norm of the integrals.

    Parameters
    ----------
    inputs : str or list of str
        The signals at which the transfer begins.
    outputs : str or list of str
        The signals at which the transfer ends.
    limit : float
        The bound on the integral.
    open : str or list of str
        Signals that are set to zero for this goal, which opens their loops.
    name : str, optional
        What results and messages call the goal.
    kind : {"signed", "absolute", "time-weighted"}
        The integral of ``y``, of ``|y|`` or of ``t |y|``. From a load to the output under a PID the first is
        ``1/ki``. It is the quickest, but errors of both signs cancel in it.

    See Also
    --------
    StepResponse, stabman.tune_pid

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(-1, 1, 1), "u"), u=(stabman.blocks.PI(1, 2), "r - y"))
    >>> round(stabman.tune(loop, stabman.goals.IntegratedError("u", "y")).soft, 4)
    0.5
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
    """Ask one loop for a crossover frequency and a phase margin.

    The value is the largest of ``|L|`` and ``1/|L|`` at that frequency, and of the required margin divided by
    the achieved one.

    Parameters
    ----------
    at : str
        The signal at which the loop is broken.
    frequency : float or None
        The frequency in rad/s at which the loop's gain is 1. None asks for the margin alone.
    phase_margin : float, optional
        The minimum phase margin at every crossover, in degrees.
    open : str or list of str
        Signals that are set to zero for this goal, which opens their loops.
    name : str, optional
        What results and messages call the goal.

    See Also
    --------
    Margins, LoopShape

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(0, 1, 1), "u"), u=(2, "r - y"))
    >>> round(stabman.tune(loop, stabman.goals.Crossover("u", None, phase_margin=45)).soft, 4)
    0.5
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
    """Limit the peak of the sensitivity ``S = inv(I + L)`` at a signal.

    Parameters
    ----------
    at : str
        The signal at which the loop is broken.
    limit : number or system
        The bound on the gain of S. For a system, its magnitude at each frequency is the bound.
    open : str or list of str
        Signals that are set to zero for this goal, which opens their loops.
    band : (float, float), optional
        The range of frequencies that counts, in rad/s.
    name : str, optional
        What results and messages call the goal.

    See Also
    --------
    ComplementarySensitivity, Margins

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(0, 1, 1), "u"), u=(2, "r - y"))
    >>> round(stabman.tune(loop, stabman.goals.Sensitivity("y", 2)).soft, 4)
    0.5
    """

    mixes = ((1, 0),)


class ComplementarySensitivity(_Limited):
    """Limit the peak of the complementary sensitivity ``T = I - S`` at a signal.

    Parameters
    ----------
    at : str
        The signal at which the loop is broken.
    limit : number or system
        The bound on the gain of T. For a system, its magnitude at each frequency is the bound.
    open : str or list of str
        Signals that are set to zero for this goal, which opens their loops.
    band : (float, float), optional
        The range of frequencies that counts, in rad/s.
    name : str, optional
        What results and messages call the goal.

    See Also
    --------
    Sensitivity

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(0, 1, 1), "u"), u=(2, "r - y"))
    >>> round(stabman.tune(loop, stabman.goals.ComplementarySensitivity("y", 2)).soft, 4)
    0.5
    """

    mixes = ((0, 1),)


class LoopShape(LoopGoal):
    """Ask for a loop gain above a target's where that is high, and below it where it is low.

    The value is the peak of the stack ``[target S; T/target] / 10^tolerance``.

    Parameters
    ----------
    at : str
        The signal at which the loop is broken.
    target : number or system
        The wanted loop gain. A number stands for ``target/s``, which crosses over there.
    tolerance : float
        The allowed deviation, in decades.
    open : str or list of str
        Signals that are set to zero for this goal, which opens their loops.
    band : (float, float), optional
        The range of frequencies that counts, in rad/s.
    name : str, optional
        What results and messages call the goal.

    See Also
    --------
    Crossover, Sensitivity

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(0, 1, 1), "u"), u=(2, "r - y"))
    >>> round(stabman.tune(loop, stabman.goals.LoopShape("u", 2, tolerance=0)).soft, 3)
    1.0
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
    """Ask for disk margins, so that the loop stays stable under any mix of changes of gain and phase.

    The value is the peak of ``a (2 S - I)``, diagonally scaled for several loops, where
    ``a = max((g - 1)/(g + 1), tan(phase/2))`` and g is the gain as a ratio.

    Parameters
    ----------
    at : str
        The signal at which the loop is broken.
    gain_db : float
        The gain margin, in decibels.
    phase_deg : float
        The phase margin, in degrees.
    open : str or list of str
        Signals that are set to zero for this goal, which opens their loops.
    band : (float, float), optional
        The range of frequencies that counts, in rad/s.
    name : str, optional
        What results and messages call the goal.

    See Also
    --------
    Crossover, Sensitivity

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(0, 1, 1), "u"), u=(2, "r - y"))
    >>> round(stabman.tune(loop, stabman.goals.Margins("u", 6, 45)).soft, 4)
    0.4142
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
    """Ask the outputs to follow the inputs, by a bound on the error at each frequency.

    The value is the peak of the error ``I - T`` over ``(peak_error s + c dc_error)/(s + c)``, where
    ``c = 2/response_time``.

    Parameters
    ----------
    inputs : str or list of str
        The signals at which the transfer begins.
    outputs : str or list of str
        The signals at which the transfer ends.
    response_time : float
        The time within which the outputs should follow.
    dc_error : float
        The relative error allowed at frequency zero.
    peak_error : float
        The relative error allowed at high frequencies.
    open : str or list of str
        Signals that are set to zero for this goal, which opens their loops.
    band : (float, float), optional
        The range of frequencies that counts, in rad/s.
    name : str, optional
        What results and messages call the goal.

    See Also
    --------
    StepResponse, LoopShape

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(0, 1, 1), "u"), u=(2, "r - y"))
    >>> stabman.tune(loop, stabman.goals.Tracking("r", "y", response_time=2)).soft < 1
    True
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
                f"{self}: the inputs have width {w} and the outputs width {z}, so one cannot follow the "
                "other; name signals of the same width"
            )
        return Channel(
            route._replace(outputs=-route.outputs, direct=np.eye(z)), ((self._over, ALL),), None, self.band
        )

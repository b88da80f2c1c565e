"""Goals on the frequency response between two signals: its gain, variance and tracking error."""

from __future__ import annotations

from typing import Literal

import numpy as np

from ...checks import as_choice, as_positive
from ...errors import InputError
from ..closed_loop.channel import Channel, View
from ..closed_loop.step_terms import AbsoluteTerm
from ..closed_loop.terms import PeakTerm, StaticTerm, Term, VarianceTerm
from ..diagram.signal_graph import SignalGraph, path_between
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

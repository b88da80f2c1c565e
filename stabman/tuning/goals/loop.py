"""Goals on the loop that is broken at a signal: its crossover, sensitivities, shape and margins."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ...checks import as_positive
from ...errors import InputError
from ..closed_loop.channel import Channel, View
from ..closed_loop.terms import CrossoverTerm, Term
from ..diagram.signal_graph import SignalGraph, path_around
from ..diagram.sums import Signals
from ..elements.parts import naming
from .frequency import PeakGoal
from .goal import Band, Goal, as_band
from .weights import Weight, WeightLike, as_weighting, fraction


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

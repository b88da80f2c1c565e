"""Goals on a step response, and on poles. They need a model with states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ...checks import as_positive
from ...costs.peak.poles import Region
from ...costs.step.limits import StepLimits
from ...errors import InputError, warn
from ..blocks.block import Block
from ..closed_loop.channel import Channel, View
from ..closed_loop.step_terms import StepTerm
from ..closed_loop.terms import PoleTerm, Term
from ..diagram.signal_graph import Route, SignalGraph, opened_entries, path_between
from ..diagram.sums import Signals, nearest
from ..elements.parts import naming
from .goal import Goal

#: The overshoot, undershoot or steady-state error that counts as none.
MIN_FRACTION = 1e-4


class StepResponse(Goal):
    """Limit the step response of the exact loop. The value is the largest fraction of a limit that it uses.

    Parameters
    ----------
    inputs : str or list of str
        The signals at which the transfer begins.
    outputs : str or list of str
        The signals at which the transfer ends.
    overshoot, undershoot : float, optional
        How far the response may pass its final value, and go the wrong way, as fractions of the final value.
        So 5% is 0.05.
    settling_time : float, optional
        The time from which the response stays within 2% of its final value, or of its peak if it decays. The
        fraction used is the largest error from then on, over that band.
    peak : float, optional
        The largest magnitude.
    open : str or list of str
        Signals that are set to zero for this goal, which opens their loops.
    name : str, optional
        What results and messages call the goal.
    rise_time : float, optional
        The time from 10% to 90% of its final value.
    steady_state_error : float, optional
        The largest difference between the final value and the step of 1.

    See Also
    --------
    Tracking, IntegratedError

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(0, 1, 1), "u"), u=(2, "r - y"))
    >>> round(stabman.tune(loop, stabman.goals.StepResponse("r", "y", rise_time=2)).soft, 4)
    0.5493
    """

    refuses = ("UncertainDynamics", "FrequencyResponse")
    inputs: Signals
    outputs: Signals
    limits: StepLimits

    def __init__(
        self,
        inputs: Signals,
        outputs: Signals,
        *,
        overshoot: float | None = None,
        settling_time: float | None = None,
        peak: float | None = None,
        open: Signals = (),
        name: str | None = None,
        rise_time: float | None = None,
        undershoot: float | None = None,
        steady_state_error: float | None = None,
    ) -> None:
        super().__init__((inputs, outputs), open, name, inputs=inputs, outputs=outputs)
        with naming(self.name):
            limits = StepLimits(
                self._fraction("overshoot", overshoot),
                _optional("settling_time", settling_time),
                _optional("peak", peak),
                self._fraction("undershoot", undershoot),
                _optional("rise_time", rise_time),
                self._fraction("steady_state_error", steady_state_error),
            )
            if not any(limits):
                raise InputError(
                    "give an overshoot, a settling_time, a rise_time, an undershoot, a steady_state_error or "
                    "a peak"
                )
        vars(self)["limits"] = limits

    def _fraction(self, name: str, value: float | None) -> float | None:
        if value is None:
            return None
        fraction = as_positive(name, value, zero=True)
        if fraction >= 1:
            warn(
                f"{self.name}: {name} is a fraction, not a percentage, so {fraction:g} allows "
                f"{100 * fraction:g}%; for {fraction:g}% write {fraction / 100:g}"
            )
        return max(fraction, MIN_FRACTION)

    @property
    def rates(self) -> tuple[float, ...]:
        """The rates of a first-order lag that settles or rises in the goal's times."""
        times = (4, self.limits.settling_time), (2, self.limits.rise_time)
        return tuple(factor / time for factor, time in times if time)

    def channel(self, graph: SignalGraph) -> Channel:
        return Channel(path_between(graph.layout, self.inputs, self.outputs, self.open, self.name))

    def term(self, view: View) -> Term:
        limits = self.limits
        dt = view.generalized.interconnection.graph.dt
        if dt and limits.settling_time:
            limits = limits._replace(settling_time=math.floor(limits.settling_time / dt + 1e-9))
        if dt and limits.rise_time:
            limits = limits._replace(rise_time=limits.rise_time / dt)
        return StepTerm(view, limits)


def _optional(name: str, value: float | None) -> float | None:
    return None if value is None else as_positive(name, value)


class Poles(Goal):
    """Keep the closed loop's poles in a region.

    The value is the largest of ``min_decay/decay``, ``min_damping/damping`` and ``frequency/max_frequency``
    over the poles, and above 1 if one is not stable. A pole z counts as ``log(z)/dt``. With delays, those of
    the Pade approximation count as far as it is accurate, and the result says that the value is not proven.

    Parameters
    ----------
    min_decay : float
        The minimum decay rate, which is minus the real part.
    min_damping : float
        The minimum damping ratio.
    max_frequency : float
        The maximum natural frequency, in rad/s.
    open : str or list of str
        Signals that are set to zero for this goal, which opens their loops.
    name : str, optional
        What results and messages call the goal.

    See Also
    --------
    ControllerPoles

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(0, 1, 1), "u"), u=(2, "r - y"))
    >>> round(stabman.tune(loop, stabman.goals.Poles(min_decay=1)).soft, 4)
    0.5
    """

    refuses: ClassVar[tuple[str, ...]] = ("UncertainDynamics", "FrequencyResponse")
    region: Region

    def __init__(
        self,
        min_decay: float = 0,
        min_damping: float = 0,
        max_frequency: float = math.inf,
        *,
        open: Signals = (),
        name: str | None = None,
    ) -> None:
        self._describe((), (min_decay, min_damping, max_frequency), open, name)

    def _describe(
        self, subject: Sequence[object], numbers: tuple[float, float, float], open: Signals, name: str | None
    ) -> None:
        super().__init__([*subject, *numbers[: 3 if numbers[2] != math.inf else 2]], open, name)
        with naming(self.name):
            decay, damping = (
                as_positive(key, value, zero=True)
                for key, value in zip(Region._fields[:2], numbers, strict=False)
            )
            frequency = as_positive("max_frequency", numbers[2], infinite=True)
            if decay > frequency or damping > 1:
                raise InputError(
                    "no pole lies in that region: min_damping is at most 1, and min_decay at most "
                    "max_frequency; widen the region"
                )
        vars(self)["region"] = Region(decay, damping, frequency)

    @property
    def rates(self) -> tuple[float, ...]:
        return (self.region.min_decay,) if self.region.min_decay else ()

    def channel(self, graph: SignalGraph) -> Channel:
        size = graph.layout.size
        opened = opened_entries(graph.layout, self.open, self.name)
        return Channel(Route(np.zeros((size, 0)), np.zeros((0, 2 * size)), np.zeros((0, 0)), opened))

    def term(self, view: View) -> Term:
        if self.region.max_frequency < math.inf and view.generalized.lag:
            raise InputError(
                f"{self}: the delayed element at {view.generalized.approximated[0].signal!r} gives the loop "
                f"poles of every frequency; drop max_frequency"
            )
        return PoleTerm(view, self.region)


class ControllerPoles(Poles):
    """Keep a block's own poles in a region, apart from a PID's integrator.

    With the defaults, it asks for a stable controller.

    Parameters
    ----------
    block : Block or str
        The block, or the signal that it defines.
    min_decay, min_damping, max_frequency : float
        The region, as in `Poles`.
    open : str or list of str
        Signals that are set to zero for this goal, which opens their loops.
    name : str, optional
        What results and messages call the goal.

    See Also
    --------
    Poles

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(-1, 1, 1), "u"), u=(stabman.blocks.LowPass(), "r - y"))
    >>> stabman.tune(loop, hard=stabman.goals.ControllerPoles("u", min_decay=3)).feasible
    True
    """

    refuses = ()
    block: Block | str

    def __init__(
        self,
        block: Block | str,
        min_decay: float = 0,
        min_damping: float = 0,
        max_frequency: float = math.inf,
        *,
        open: Signals = (),
        name: str | None = None,
    ) -> None:
        if not isinstance(block, Block | str):
            raise InputError(f"ControllerPoles takes a block, or the signal that it defines, not {block!r}")
        self._describe((block,), (min_decay, min_damping, max_frequency), open, name)
        vars(self)["block"] = block

    @property
    def rates(self) -> tuple[float, ...]:
        return ()

    def term(self, view: View) -> Term:
        interconnection = view.generalized.interconnection
        if isinstance(self.block, str) and self.block not in interconnection.graph.blocks:
            raise InputError(f"{self}: {nearest(self.block, interconnection.graph.blocks, 'block at')}")
        block = interconnection.graph.blocks[self.block] if isinstance(self.block, str) else self.block
        if (
            slot := next((slot for slot in interconnection.variables.slots if slot.block is block), None)
        ) is None:
            raise InputError(f"{self}: that block is not in the diagram; name the signal that it defines")
        return PoleTerm(view, self.region, slot)

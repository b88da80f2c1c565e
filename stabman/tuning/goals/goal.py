"""What `tune` needs of a goal."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import ClassVar, TypeAlias

import numpy as np

from ...checks import as_positive
from ...errors import InputError
from ...linalg.domain import same_sample_time
from ...systems.matrices import Immutable
from ..closed_loop.channel import Channel, View
from ..closed_loop.terms import Term
from ..diagram.signal_graph import SignalGraph
from ..diagram.sums import Signals, parsed

Band: TypeAlias = tuple[float | None, float | None]


class Goal(Immutable, ABC):
    """The base class of the requirements. A goal's value is at most 1 exactly when it is met.

    Attributes
    ----------
    name : str
        What results and messages call it; by default its kind and its signals.
    open : tuple of str
        The signals that are set to zero for it.

    See Also
    --------
    stabman.tune

    Examples
    --------
    >>> stabman.goals.Margins("u", name="robustness").name
    'robustness'
    """

    name: str
    open: tuple[str, ...]
    #: The kinds of element that cannot lie in its loop.
    refuses: ClassVar[tuple[str, ...]] = ()
    #: Whether it was given no limit, so that as a soft goal it is neither met nor missed.
    open_ended = False

    def __init__(self, signals: Sequence[object], open: Signals, name: str | None, **fields: object) -> None:
        if name is None:
            name = f"{type(self).__name__}({', '.join(map(repr, signals))})"
        else:
            name = str(name)
        if open:
            parsed(open, f"{name}, in open")
        vars(self).update(fields, name=name, open=(open,) if isinstance(open, str) else tuple(open or ()))

    @abstractmethod
    def channel(self, graph: SignalGraph) -> Channel:
        """The weighted transfer of a diagram that the goal looks at."""

    @abstractmethod
    def term(self, view: View) -> Term:
        """The goal as a cost of the gain, for its channel in one generalized plant."""

    @property
    def rates(self) -> tuple[float, ...]:
        """Frequencies near which it wants a crossover."""
        return ()

    def __repr__(self) -> str:
        return self.name


#: One goal, or a list of them.
Goals: TypeAlias = Goal | Iterable[Goal]


def as_goals(kind: str, goals: Goals | None) -> list[Goal]:
    """Check one goal or several, and return them as a list."""
    if goals is None:
        listed = []
    elif isinstance(goals, Iterable) and not isinstance(goals, str):
        listed = list(goals)
    else:
        listed = [goals]
    for goal in listed:
        if not isinstance(goal, Goal):
            raise InputError(
                f"{kind} must be a goal such as goals.Margins('u'), or a list of them, not {goal!r}"
            )
    return listed


def as_band(band: Band | None) -> tuple[float, float] | None:
    """Check the keyword ``band``."""
    if band is None:
        return None
    if not isinstance(band, Sequence | np.ndarray) or len(band) != 2:
        raise InputError(f"band must be a pair (low, high) in rad/s, not {band!r}")
    low = as_positive("the band's low end", band[0] or 0, zero=True)
    high = as_positive(
        "the band's high end", math.inf if band[1] is None else band[1], zero=True, infinite=True
    )
    if low > high:
        raise InputError(f"the band is crossed: it goes from {low:g} to {high:g}; give it as (low, high)")
    return None if (low, high) == (0, math.inf) else (low, high)


def weighted_channel(goal: Goal, graph: SignalGraph, channel: Channel) -> Channel:
    """A channel whose weights fit the diagram, with its band per sample in discrete time."""
    z, w = channel.route.direct.shape
    dt = graph.dt
    for weight in channel.weights:
        if weight.dt and not same_sample_time(weight.dt, dt):
            raise InputError(
                f"{goal}: mixed sample times, as a weight or limit has dt={weight.dt} and the diagram has "
                f"dt={dt}; discretize the weight with the diagram's sample time"
            )
    for weight, _ in channel.left:
        if weight.shape != (1, 1) and weight.shape[1] != z:
            raise InputError(
                f"{goal}: the weight has {weight.shape[1]} inputs, and the outputs have width {z}; "
                "make the two equal"
            )
    if channel.right is not None and channel.right.shape != (1, 1) and channel.right.shape[0] != w:
        raise InputError(
            f"{goal}: the input weight has {channel.right.shape[0]} outputs, and the inputs have width {w}; "
            "make the two equal"
        )
    if channel.band is None or not dt:
        return channel
    low = channel.band[0] * dt
    if low > math.pi:
        raise InputError(
            f"{goal}: the band lies above the Nyquist frequency, {math.pi / dt:g} rad/s; "
            "lower the band, or sample faster"
        )
    return replace(channel, band=(low, min(channel.band[1] * dt, math.pi)))

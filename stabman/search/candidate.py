"""A start, and what has become of it. Both are frozen: each stage of the search returns a new candidate."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..optimizers.result import Iteration, Status
from .verdict import Verdict

#: The statuses that end the whole design, and not just one run.
STOPS = (Status.MAX_TIME, Status.CALLBACK, Status.INTERRUPTED)


class Guess(NamedTuple):
    """How to make a gain to start from. The gain is on the structure, and need not be stabilizing."""

    kind: str
    make: Callable[[np.random.Generator], Array]
    #: Whether the cost is almost flat there, so that a descent needs a tight tolerance to get going.
    near_saddle: bool = False
    #: Whether it is the user's, so that no other gain may take its place.
    given: bool = False
    #: How to make it from the best gain so far, if there is one.
    vary: Callable[[Array, np.random.Generator], Array] | None = None

    def given_the_best(self, best: Candidate | None) -> Guess:
        """The guess to use, given the best gain of the earlier batches of starts."""
        if self.vary is None or best is None or best.shortfall is not None:
            return self
        return self._replace(make=partial(self.vary, best.gain))

    @classmethod
    def fixed(cls, kind: str, K: Array, *, near_saddle: bool = False) -> Guess:
        """The guess of a gain that is known."""
        return cls(kind, lambda random: K, near_saddle)


class Rank(NamedTuple):
    """The one order of results. Lower is better, and the limits come first."""

    violation: float
    cost: float


@dataclass(frozen=True, eq=False)
class Candidate:
    """A start after some descent. Its cost is inf until it has a stabilizing gain."""

    #: The start's place in the search.
    index: int
    kind: str
    #: The start's own generator, so that no result depends on where or when another start runs.
    random: np.random.Generator
    near_saddle: bool = False

    gain: Array = field(default_factory=lambda: np.zeros((0, 0)))
    cost: float = math.inf
    #: The largest fraction by which the gain breaks a limit.
    violation: float = 0.0
    status: Status = Status.STALLED
    history: tuple[Iteration, ...] = ()
    evaluations: int = 0
    #: What the last optimizer has learnt, for the next run to go on with.
    memory: object = None

    #: Whether it was paused to be ranked, and could go on.
    paused: bool = False
    #: Whether it has had its last run.
    final: bool = False
    #: Whether it is all that was asked for, so that no other start is wanted.
    sufficient: bool = False
    #: The index of the candidate whose minimum it was about to reach, if it was ended for that.
    joined: int | None = None
    #: Whether rounding spoils the cost or the stability of each of its iterates.
    lacks_digits: bool = False
    #: The smallest growth of the poles that was reached, if that was not stable enough.
    shortfall: float | None = None
    #: Set by a solver that makes the final check itself.
    verdict: Verdict | None = None
    #: The error that ended it, and the first one that cost it a trial point.
    error: Exception | None = None
    trial_error: Exception | None = None

    @property
    def rank(self) -> Rank:
        """The key by which candidates are sorted."""
        return Rank(self.violation, self.cost)

    @property
    def stopped(self) -> bool:
        """Whether time ran out, or the user ended it."""
        return self.status in STOPS

    def ending(self, status: Status) -> Candidate:
        """A copy with this status, unless the candidate was stopped by the clock or the user."""
        return self if self.stopped else replace(self, status=status)

    def rewound(self, iteration: int) -> Candidate:
        """The candidate at an earlier iterate. Its cost is still to be verified."""
        history = self.history[: iteration + 1]
        return replace(self, history=history, gain=history[-1].point, paused=False)

    def __str__(self) -> str:
        return f"start {self.index} ({self.kind})"


@dataclass(frozen=True, eq=False)
class Start:
    """A guess, with its place in the search and its own generator."""

    index: int
    guess: Guess
    random: np.random.Generator

    def gain(self) -> Array:
        """Compute the starting gain, with the start's own generator."""
        return self.guess.make(self.random)

    def candidate(self) -> Candidate:
        """The candidate before any work."""
        return Candidate(self.index, self.guess.kind, self.random, self.guess.near_saddle)


@dataclass(frozen=True, eq=False)
class Minimum:
    """A distinct local minimum that a search has found.

    Attributes
    ----------
    cost : float
        The cost at the minimum.
    gain : ndarray
        The gain, in the form of `Design.gain`. Only the best minimum is converged to full accuracy.
    count : int
        The number of starts that reached it.

    See Also
    --------
    Design.minima

    Examples
    --------
    >>> round(stabman.design_lqr(stabman.Plant(0, 1), Q=4, R=1).minima[0].cost, 6)
    2.0
    """

    cost: float
    gain: Array = field(repr=False)
    count: int

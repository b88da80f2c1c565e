"""The worst or the mean of the costs on several plants, as a single cost."""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias, cast

import numpy as np

from ..caching import lazy
from ..checks import Array, as_choice
from ..geometry.gains import Gains
from ..geometry.gram import Solver, sum_solver
from ..geometry.sets import common
from ..geometry.subspace import Subspace
from .evaluation import OUTSIDE, Evaluation, Pieces, Root, heights
from .problem import GainProblem

#: How the costs of several plants count.
Over: TypeAlias = Literal["worst", "mean"]


def as_over(over: object) -> Over:
    """Check the keyword ``over``."""
    return cast(Over, as_choice("over", over, "worst", "mean"))


def combined(
    problems: Sequence[GainProblem], over: Over = "worst", manifold: Gains | None = None
) -> GainProblem:
    """The cost on the gains that all the problems' sets contain. The mean of H2 norms is their root mean
    square.
    """
    gains = manifold or common([problem.gains for problem in problems])
    first = problems[0]
    if len(problems) == 1:
        if manifold is None:
            return first
        return GainProblem(manifold, first.evaluate, smooth=first.smooth)

    def evaluate(K: Array) -> Evaluation:
        parts = []
        for problem in problems:
            parts.append(problem.evaluate(K))
            if parts[-1].value == math.inf:
                return OUTSIDE
        if over == "worst":
            return Worst(parts)
        squares = [part.squared for part in parts if isinstance(part, Root)]
        return Root(Mean(first.gains.space, squares)) if squares else Mean(first.gains.space, parts)

    return GainProblem(gains, evaluate, smooth=over == "mean" and first.smooth)


class Worst(Evaluation):
    """The largest of the costs."""

    def __init__(self, parts: Sequence[Evaluation]) -> None:
        self._parts = parts
        self._worst = max(parts, key=lambda part: part.value)
        self.value = self._worst.value
        self.never_negative = self._worst.never_negative

    @property
    def rounding(self) -> float:
        return max(part.value + part.rounding for part in self._parts) - self.value

    @lazy
    def gradient(self) -> Array:
        return self._worst.gradient

    def branches(self) -> Sequence[Evaluation]:
        return [branch for part in self._parts for branch in part.branches()]


class Mean(Evaluation):
    """The mean of the costs."""

    def __init__(self, space: Subspace, parts: Sequence[Evaluation]) -> None:
        self._space = space
        self._parts = parts
        self.never_negative = all(part.never_negative for part in parts)
        self.value = sum(part.value for part in parts) / len(parts)

    @property
    def rounding(self) -> float:
        return sum(part.rounding for part in self._parts) / len(self._parts)

    @lazy
    def gradient(self) -> Array:
        return np.mean([part.gradient for part in self._parts], axis=0)

    def hessian(self, V: Array) -> Array:
        return np.mean([part.hessian(V) for part in self._parts], axis=0)

    def model_terms(self) -> list[tuple[Array, Array]]:
        return [(Theta / len(self._parts), W) for part in self._parts for Theta, W in part.model_terms()]

    @lazy
    def preconditioner(self) -> Solver | None:
        if any(part.preconditioner is None for part in self._parts) or not self._space.dimension:
            return None
        # The model of a plant with modes is no sum of such terms. The first plant's then stands for all.
        terms = self.model_terms()
        return sum_solver(self._space, terms) if terms else self._parts[0].preconditioner

    def model_matrix(self, space: Subspace) -> Array | None:
        known = [H for part in self._parts if (H := part.model_matrix(space)) is not None]
        return np.sum(known, axis=0) / len(self._parts) if known else None

    def pieces(self, marks: Sequence[object] = ()) -> Pieces:
        """The pieces of the mean.

        Each averages one piece of each part, and `cuts` finds other choices that matter.
        """
        theirs = cast(Sequence[tuple[object, ...]], marks)
        self._known = [part.pieces([mark[k] for mark in theirs]) for k, part in enumerate(self._parts)]
        return _mean_of(self._known, [[*range(len(marks)), int(own.values.argmax())] for own in self._known])

    def cuts(self, V: Array, level: float, trial: Evaluation | None = None) -> Pieces | None:
        trials = vars(trial)["_parts"] if isinstance(trial, Mean) else [None] * len(self._parts)
        choices = []
        for k, (part, other) in enumerate(zip(self._parts, trials, strict=True)):
            own = self._known[k]
            if (more := part.cuts(V, float(heights(own, V).max()), other)) is not None:
                own = self._known[k] = Pieces(
                    np.append(own.values, more.values),
                    np.vstack([own.gradients, more.gradients]),
                    [*own.marks, *more.marks],
                )
            choices.append([int(heights(own, V).argmax())])
        return _mean_of(self._known, choices)


def _mean_of(parts: Sequence[Pieces], choices: Sequence[list[int]]) -> Pieces:
    picked = list(zip(parts, choices, strict=True))
    return Pieces(
        np.mean([own.values[rows] for own, rows in picked], axis=0),
        np.mean([own.gradients[rows] for own, rows in picked], axis=0),
        list(zip(*([own.marks[k] for k in rows] for own, rows in picked), strict=True)),
    )

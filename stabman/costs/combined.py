"""One cost from those of several plants: the worst of them, or their mean."""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias, cast

import numpy as np

from ..caching import lazy
from ..checks import Array, as_choice
from ..geometry.gains import Gains
from ..geometry.gram import MOST_GRAM, Solver, gram_matrix, gram_solver
from ..geometry.sets import common
from ..geometry.subspace import Subspace
from ..linalg.dense import cholesky_solver
from .evaluation import OUTSIDE, Evaluation, Root
from .problem import GainProblem

#: How the costs of several plants count.
Over: TypeAlias = Literal["worst", "mean"]


def as_over(over: object) -> Over:
    """The checked keyword."""
    return cast(Over, as_choice("over", over, "worst", "mean"))


def combined(
    problems: Sequence[GainProblem], over: Over = "worst", manifold: Gains | None = None
) -> GainProblem:
    """The cost on the gains that all the problems' sets contain. The mean of H2 norms is their root mean
    square.
    """
    gains, first = manifold or common([problem.gains for problem in problems]), problems[0]
    if len(problems) == 1:
        return first if manifold is None else GainProblem(manifold, first.evaluate, smooth=first.smooth)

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

    whole = GainProblem(gains, evaluate, smooth=over == "mean" and first.smooth)
    if over == "worst" and (
        tests := [problem.exceeds for problem in problems if problem.exceeds is not None]
    ):
        whole.exceeds = lambda K, ceiling: next(filter(None, (test(K, ceiling) for test in tests)), None)
    return whole


class Worst(Evaluation):
    """The largest of the costs."""

    def __init__(self, parts: Sequence[Evaluation]) -> None:
        self._parts, self._worst = parts, max(parts, key=lambda part: part.value)
        self.value, self.never_negative = self._worst.value, self._worst.never_negative

    @lazy
    def gradient(self) -> Array:
        return self._worst.gradient


class Mean(Evaluation):
    """The mean of the costs."""

    def __init__(self, space: Subspace, parts: Sequence[Evaluation]) -> None:
        self._space, self._parts, self.never_negative = space, parts, parts[0].never_negative
        self.value = sum(part.value for part in parts) / len(parts)

    @lazy
    def gradient(self) -> Array:
        return np.mean([part.gradient for part in self._parts], axis=0)

    def hessian(self, V: Array) -> Array:
        return np.mean([part.hessian(V) for part in self._parts], axis=0)

    def model_terms(self) -> list[tuple[Array, Array]]:
        return [(Theta / len(self._parts), W) for part in self._parts for Theta, W in part.model_terms()]

    @lazy
    def preconditioner(self) -> Solver | None:
        if not (terms := self.model_terms()) or not self._space.dimension:
            return None
        if self._space.dimension <= MOST_GRAM:
            return cholesky_solver(np.sum([gram_matrix(self._space, W, Theta) for Theta, W in terms], axis=0))
        left, right = (np.sum(side, axis=0) for side in zip(*terms, strict=True))
        return gram_solver(self._space, right / len(terms), left, exact=False)

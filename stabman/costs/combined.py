"""One cost from several: the worst of them, or their sum."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..caching import lazy
from ..checks import Array
from ..geometry.sets import CommonSet, GainSet
from .problem import OUTSIDE, Evaluation, GainProblem


def worst_case(problems: Sequence[GainProblem]) -> GainProblem:
    """The largest of the costs, on the gains that all their manifolds contain."""
    if len(problems) == 1:
        return problems[0]
    worst = GainProblem(_common(problems), _each(problems, _Worst), smooth=False)
    if tests := [problem.exceeds for problem in problems if problem.exceeds is not None]:
        worst.exceeds = lambda K, ceiling: next(filter(None, (test(K, ceiling) for test in tests)), None)
    return worst


def total(problems: Sequence[GainProblem]) -> GainProblem:
    """The sum of smooth costs, on the gains that all their manifolds contain."""
    if len(problems) == 1:
        return problems[0]
    return GainProblem(_common(problems), _each(problems, _Sum), smooth=True)


def _common(problems: Sequence[GainProblem]) -> GainSet:
    return CommonSet([problem.gains for problem in problems])


def _each(
    problems: Sequence[GainProblem], combine: Callable[[list[Evaluation]], Evaluation]
) -> Callable[[Array], Evaluation]:
    def evaluate(K: Array) -> Evaluation:
        parts = []
        for problem in problems:
            parts.append(problem.evaluate(K))
            if parts[-1].value == math.inf:
                return OUTSIDE
        return combine(parts)

    return evaluate


class _Worst(Evaluation):
    def __init__(self, parts: list[Evaluation]) -> None:
        self._worst = max(parts, key=lambda part: part.value)
        self.value, self.never_negative = self._worst.value, self._worst.never_negative

    @lazy
    def gradient(self) -> Array:
        return self._worst.gradient


class _Sum(Evaluation):
    def __init__(self, parts: list[Evaluation]) -> None:
        self._parts = parts
        self.value = sum(part.value for part in parts)

    @lazy
    def gradient(self) -> Array:
        return np.sum([part.gradient for part in self._parts], axis=0)

    def hessian(self, V: Array) -> Array:
        return sum((part.hessian(V) for part in self._parts), 0 * V)

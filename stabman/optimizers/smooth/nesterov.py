"""Restarted NAG and Semiconvex-NAG: Algorithms 1 and 2 of Feng and Ni."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from ...checks import Array
from ..objective import EvaluatedPoint
from ..search import NOISE

#: A part of an algorithm yields its iterates and returns the last.
Part = Generator[EvaluatedPoint, None, EvaluatedPoint]

#: The maximum number of steps in a run of NAG, as rounding may keep it from its tolerance.
MAX_STEPS = 2000


@dataclass
class Constants:
    """The Lipschitz constants of the gradient and the Hessian; unless `fixed`, estimates that adapt."""

    smoothness: float
    hessian_lipschitz: float
    fixed: bool = False


@dataclass(frozen=True)
class Regularized:
    """The cost plus ``weight * max(|x - centre| - radius, 0)^2`` for each term, in the metric at `frame`."""

    frame: EvaluatedPoint
    terms: tuple[tuple[float, Array, float], ...] = ()

    def plus(self, weight: float, centre: Array, radius: float = 0.0) -> "Regularized":
        """A copy with one more regularizing term."""
        return replace(self, terms=(*self.terms, (weight, centre, radius)))

    def smoothness(self, own: float) -> float:
        """The Lipschitz constant of the regularized gradient, given the constant `own` of the cost's
        gradient.
        """
        return own + 2 * sum(weight for weight, _, _ in self.terms)

    def value(self, iterate: EvaluatedPoint) -> float:
        """The value at a point."""
        return iterate.cost + sum(
            w * max(self.length(iterate.x - centre) - r, 0.0) ** 2 for w, centre, r in self.terms
        )

    def gradient(self, iterate: EvaluatedPoint) -> Array:
        """The gradient at a point, as a vector."""
        total = self.frame.sharp(iterate.gradient)
        for weight, centre, radius in self.terms:
            distance = self.length(iterate.x - centre)
            if distance > radius:
                total = total + 2 * weight * (1 - radius / distance) * (iterate.x - centre)
        return total

    def length(self, vector: Array) -> float:
        """The norm of a vector."""
        return math.sqrt(abs(vector @ self.frame.flat(vector)))


def restarted_nag(
    phi: Regularized, start: EvaluatedPoint, tolerance: float, convexity: float, constants: Constants
) -> Part:
    """Nesterov's method for a strongly convex function, restarted where it would leave the sublevel set.

    With constants that adapt, the step is found by backtracking and an uphill momentum restarts too.
    """
    L = phi.smoothness(constants.smoothness) if constants.fixed else constants.smoothness
    ceiling = phi.value(start)
    y = start
    ahead = start
    for _ in range(MAX_STEPS):
        gradient = phi.gradient(ahead)
        size = phi.length(gradient)
        if size <= tolerance:
            if ahead is not y:
                yield ahead
            return ahead
        height = phi.value(ahead)
        L = L if constants.fixed else max(L / 1.05, convexity)
        # A given constant that is too small is raised as well: that keeps each iterate stabilizing.
        while True:
            following = ahead.moved(-gradient / L)
            promised = height - size**2 / (2 * L)
            if phi.value(following) <= promised + NOISE * max(abs(height), ahead.magnitude):
                break
            if np.array_equal(following.x, ahead.x):  # on a noisy cost no step may beat a lucky value
                return y
            L *= 2
        if not constants.fixed:
            constants.smoothness = L
        momentum = following.x - y.x
        root = math.sqrt(max(L / convexity, 1.0))
        before = ahead
        beta = (root - 1) / (root + 1)
        y = following
        ahead = y
        yield ahead
        if constants.fixed or gradient @ phi.frame.flat(momentum) < 0:
            trial = y.moved(beta * momentum)
            if constants.fixed and not phi.value(trial) < ceiling:
                # Rule (18) begins anew at the last extrapolated point, whose gradient step we have just
                # taken.
                ceiling = height
                trial = y.moved(beta * (y.x - before.x))
            ahead = trial if phi.value(trial) <= ceiling + NOISE * max(abs(ceiling), start.magnitude) else y
    return y


def semiconvex_nag(
    psi: Regularized,
    start: EvaluatedPoint,
    tolerance: float,
    concavity: float,
    constants: Constants,
    max_steps: int = MAX_STEPS,
) -> Part:
    """A point of small gradient of a function whose curvature is above ``-concavity``, by proximal steps."""
    if constants.fixed:
        fraction = math.sqrt(concavity / (50 * (psi.smoothness(constants.smoothness) + 2 * concavity)))
    else:
        fraction = 0.5
    iterate = start
    for _ in range(max_steps):
        if psi.length(psi.gradient(iterate)) <= tolerance:
            break
        before = iterate
        iterate = yield from restarted_nag(
            psi.plus(concavity, iterate.x), iterate, fraction * tolerance, concavity, constants
        )
        if not psi.value(iterate) < psi.value(before) - NOISE * before.magnitude:
            break
    return iterate

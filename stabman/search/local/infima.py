"""Infima that no gain attains: at the stability boundary, or at infinity."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...geometry.design_problem import DesignProblem
from ...optimizers.result import Status
from ..candidate import Candidate
from ..task import Cost

#: A cost is accurate while the margin is above this fraction of the loop's largest eigenvalue.
ACCURATE = 1e-12
#: Other software takes a margin for zero below this fraction of the plant's fastest rate, or of 1.
FLOOR = 2e-8
#: A run is heading for a limit if it has shrunk the relative margin, or sped up the loop, by this factor.
DRIFT = 1e3
#: The largest accepted ratio of a loop's speed to the plant's, and of a gain's size to its start's.
FASTEST = 1e12
#: From this `DesignProblem.gain_size` on, a gain that could be much smaller at next to no cost has run off.
RUN_OFF = 100
#: A run that was cut off before this number of iterations does not show yet where it is heading.
TELLING_RUN = 100
#: How many iterates, evenly spaced, are tested in the search for the last accurate one.
SCANNED = 12


class _Spectrum(NamedTuple):
    """The smallest margin and the largest eigenvalue of the loops."""

    margin: float
    size: float


def verified(cost: Cost, candidate: Candidate) -> Candidate:
    """The candidate at a gain whose cost is accurate, with that cost and a status that fits."""
    if not (cost.plainly_attained(candidate.gain) and cost.has_digits(candidate.gain)):
        candidate = _settled(cost, candidate)
    if candidate.lacks_digits:
        return replace(candidate, cost=math.inf, paused=False, final=True)
    value = cost.value(candidate.gain)
    violation = cost.limits.violation(candidate.gain)
    candidate = replace(candidate, cost=value, violation=violation)
    if value <= cost.design_constraints.target and not violation and not candidate.stopped:
        return replace(candidate, status=Status.TARGET_REACHED, sufficient=True, paused=False)
    return candidate


def _settled(cost: Cost, candidate: Candidate) -> Candidate:
    """Go back to the last iterate whose cost rounding cannot spoil, and name the limit being approached."""
    design_problem = cost.design_problem
    start = candidate.history[0].point
    first = _spectrum(design_problem, start)
    last = _spectrum(design_problem, candidate.gain)
    start_size = design_problem.gain_size(start) + 1
    speed = min(first.size, design_problem.speed)

    # A run may always keep what its start had.
    min_fraction = min(ACCURATE, first.margin / first.size / 2)
    min_margin = min(FLOOR * min(speed, 1.0), first.margin / 2)
    fastest = max(FASTEST * speed, first.size)

    def accurate(K: Array) -> bool:
        margin, size = last if K is candidate.gain else _spectrum(design_problem, K)
        bounded = size <= fastest and design_problem.gain_size(K) <= FASTEST * start_size
        is_inside = margin >= max(min_fraction * size, min_margin)
        return is_inside and bounded and cost.has_digits(K) and cost.accurate(K)

    if not accurate(candidate.gain):
        points = [record.point for record in candidate.history]
        candidate = candidate.rewound(_last_where(accurate, points)).ending(Status.STALLED)
        if len(candidate.history) == 1 and not cost.has_digits(start):
            return replace(candidate, lacks_digits=True)
    too_early = candidate.status is Status.MAX_ITERATIONS and len(candidate.history) < TELLING_RUN
    if candidate.stopped or candidate.violation or too_early:
        return candidate

    loop_growth = last.size / speed
    gain_growth = design_problem.gain_size(candidate.gain) / start_size
    if max(loop_growth, gain_growth / DRIFT) > DRIFT and _falls_outward(cost, candidate):
        return candidate.ending(Status.UNBOUNDED_GAIN)
    if last.margin < speed / DRIFT**1.5 and last.margin < first.margin / DRIFT:
        return candidate.ending(Status.STABILITY_BOUNDARY)
    return candidate


def _last_where(holds: Callable[[Array], bool], points: list[Array]) -> int:
    """The index of a late point that passes the test. The first is taken to pass, and the last to fail.

    Near the limit rounding decides, so a point may pass after an earlier one that does not. That is why a
    coarse scan from the end comes before the bisection.
    """
    last = len(points) - 1
    stride = last // SCANNED + 1
    low = next((k for k in range(last - stride, 0, -stride) if holds(points[k])), 0)
    high = min(low + stride, last)
    while high - low > 1:
        middle = (low + high) // 2
        if holds(points[middle]):
            low = middle
        else:
            high = middle
    return low


def moderated(cost: Cost, candidate: Candidate) -> Candidate:
    """From a gain that has run off, go back to the smallest iterate that costs next to nothing more."""
    if (
        candidate.lacks_digits
        or not cost.concession
        or candidate.violation
        or candidate.status is Status.TARGET_REACHED
    ):
        return candidate
    size_of = cost.design_problem.gain_size
    size = size_of(candidate.gain)
    if size < RUN_OFF and candidate.status is not Status.UNBOUNDED_GAIN:
        return candidate

    ceiling = candidate.cost * (1 + cost.concession)
    near = [
        (size_of(record.point), k)
        for k, record in enumerate(candidate.history)
        if record.cost <= ceiling and not record.violation
    ]
    for smaller, k in sorted(near)[:3]:  # their costs are not verified yet
        if smaller >= size / 3:
            break
        earlier = candidate.rewound(k)
        value = cost.value(earlier.gain)
        if value <= ceiling and cost.has_digits(earlier.gain):
            return replace(earlier, cost=value).ending(Status.UNBOUNDED_GAIN)
    return candidate


def _falls_outward(cost: Cost, candidate: Candidate) -> bool:
    """Whether the run ended without an optimum, or a doubling of the gain changes next to nothing."""
    if candidate.status is not Status.CONVERGED:
        return True
    design_problem = cost.design_problem
    value = candidate.cost
    half = design_problem.gain_size(candidate.gain) / 2
    smaller = [record.cost for record in candidate.history if design_problem.gain_size(record.point) <= half]
    flat = bool(smaller) and smaller[-1] - value <= 1e-3 * abs(value)
    vanished = value <= 1e-6 * candidate.history[0].cost
    if flat or vanished:
        return True
    doubled = design_problem.structure.project(2 * candidate.gain)
    return cost.value(doubled) <= (1 + 1e-5) * value and not cost.limits.violation(doubled)


def _spectrum(design_problem: DesignProblem, K: Array) -> _Spectrum:
    loops = design_problem.loops(K)
    margin = min(loop.domain.margin(loop.eigenvalues) for loop in loops)
    if design_problem.dt:
        return _Spectrum(margin, 1.0)
    size = max(float(np.abs(loop.eigenvalues).max()) for loop in loops)
    return _Spectrum(margin, size or 1e-300)

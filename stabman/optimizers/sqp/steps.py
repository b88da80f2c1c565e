"""The steps of `SQP`: solve the program, try its step, and restrain the next one if that fails."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...geometry.gram import Solver, sum_solver
from ...geometry.subspace import Subspace
from ...linalg.dense import norm
from ..limits import INSET, Limits
from ..objective import Probe
from ..result import Status
from ..search import NOISE
from .linearization import Linearization, Site
from .subproblem import LIMIT, DenseHessian, LimitedHessian, Solution

#: Up to this dimension the Hessian's model is a full matrix.
MOST_DENSE = 400
#: The least and the largest weight of the violation in the merit.
LEAST_PENALTY, MOST_PENALTY = 1e-4, 1e5
#: Near the end a program is solved again with further cuts, this often, before its step is tried.
ROUNDS = 3
#: The promise below which that pays: in general, and at a restart, which is the test of convergence.
NEAR = 1e-5, 1e-2
#: A step is accepted if it keeps this share of its promise.
ENOUGH = 1e-2
#: How many steps are tried from one site.
ATTEMPTS = 25


class _Move(NamedTuple):
    """An accepted site, the solution whose multipliers count, and the step to it in whitened coordinates."""

    site: Site
    solution: Solution
    whitened: Array


class Stepper:
    """What a run has learnt, and the steps that follow from it."""

    def __init__(self, penalty: float = 2.0) -> None:
        self.hessian: DenseHessian | LimitedHessian | None = None
        self.solution: Solution | None = None
        self.penalty, self.status = penalty, Status.STALLED
        self._rejected: Site | None = None
        #: The first few costs. The last of them, unlike the start's, tells what counts as zero.
        self._early: list[float] = []

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_rejected": None}

    def iterates(self, site: Site, tolerance: float) -> Iterator[tuple[Linearization, float | None]]:
        """Each iterate with its stationarity, the start first.

        Whatever ends a run must happen twice: with the learnt Hessian, and after a restart from the metric.
        """
        model, self.status = Linearization(site, {}), Status.STALLED
        hessian = self.rebased(site, restart=False)
        restarted, idle, announced = site, 0, None
        while True:
            solution = self.solution = self.solve(model, hessian)
            fresh = not hessian.steps
            measure = None if solution is None else math.sqrt(max(self._promise(solution), 0.0))
            self._early += [site.probe.cost] * (len(self._early) < 8)
            vanished = site.probe.cost <= min(tolerance**2, 1e-9) * self._early[-1]
            if vanished and site.probe.evaluation.never_negative and not site.excess:
                fresh, measure = True, 0.0
            small = measure is not None and measure <= tolerance and self._settled(site)
            if announced is not site and (fresh or not small):
                yield model, measure
                announced = site
            if small and fresh:
                self.status = Status.CONVERGED
                return
            if solution is not None and not small and (move := self._advance(model, hessian, solution)):
                site, model = move.site, self._learn(model, hessian, move)
                self.rebased(site, restart=False)
            elif fresh:  # on a kink that no piece describes, the nearest trial has the other side's gradient
                if self._rejected is None or (idle := idle + 1) > min(len(site.probe.x) + 2, 12):
                    return
                model.borrow(self._rejected)
                hessian.restraint = 0.0
            elif (idle := idle + 1 if -restarted.rise(site, self.penalty) < tolerance**2 else 0) > 3:
                return
            else:
                hessian, restarted = self.rebased(site, restart=True), site

    def rebased(self, site: Site, *, restart: bool) -> DenseHessian | LimitedHessian:
        """The Hessian's model, now on this site's metric."""
        space, old = site.probe.objective.space, None if restart else self.hessian
        if space.dimension > MOST_DENSE and (site.limits.box is None or space.block is None):
            self.hessian = old if isinstance(old, LimitedHessian) else LimitedHessian()
            self.hessian.rebase(space, partial(_metric_solver, site, self.penalty))
        else:
            self.hessian = old if isinstance(old, DenseHessian) else DenseHessian()
            self.hessian.rebase(partial(_metric, site, self.penalty))
        return self.hessian

    def solve(self, model: Linearization, hessian: DenseHessian | LimitedHessian) -> Solution | None:
        """The step, under a penalty high enough to make headway on the limits."""
        site, rounds, near = model.site, ROUNDS, NEAR[not (hessian.steps or hessian.restraint)]
        solution = hessian.solve(model.rows, self.penalty, site.limits.box, site.probe.point)
        while solution is not None:
            promise, unmet = self._promise(solution), solution.s > model.rows.floor + 1e-13
            headway = -self.penalty * solution.s  # it must be a fair share of what the step is about
            slow = promise < 1e-3 * min(site.violation, 1) * self.penalty and not hessian.restraint
            if (
                unmet
                and self.penalty < MOST_PENALTY
                and (slow or not -10 * headway < solution.t < headway / 2)
            ):
                self.penalty = min(4 * self.penalty, MOST_PENALTY)
            elif (rounds := rounds - 1) < 0 or promise > near or not model.cut(solution, promise / 2 + NOISE):
                break
            if (again := hessian.solve(model.rows, self.penalty, site.limits.box, site.probe.point)) is None:
                break
            solution = again
        return solution

    def _promise(self, solution: Solution) -> float:
        return -solution.t - self.penalty * solution.s

    def _settled(self, site: Site) -> bool:
        """Whether the limits are met, or no penalty would do more for them."""
        return (
            site.violation <= INSET or self.penalty >= MOST_PENALTY or site.violation * self.penalty < NOISE
        )

    def _advance(
        self, model: Linearization, hessian: DenseHessian | LimitedHessian, solution: Solution
    ) -> _Move | None:
        """Try steps, each with the pieces that spoilt the last and under more restraint, until one is
        accepted."""
        site, self._rejected = model.site, None
        for _ in range(ATTEMPTS):
            trial, promise = site.moved(solution.step), self._promise(solution)
            if _accepts(rise := site.rise(trial, self.penalty), promise):
                hessian.restraint *= 1 / 4 if rise < -promise / 2 else 2 if rise > -0.15 * promise else 1
                return _Move(trial, solution, solution.whitened)
            if promise < NOISE:
                break
            if np.count_nonzero(solution.multipliers) > 1 and (
                rise < 10 * promise or (model.walled and not trial.finite)
            ):
                # The pieces that tie are curved, so the step leaves their tie. A second solve bends it back.
                bent = hessian.solve(
                    model.corrected(solution, trial), self.penalty, site.limits.box, site.probe.point
                )
                near = bent is not None and norm(bent.whitened - solution.whitened) < norm(solution.whitened)
                if (
                    bent is not None
                    and near
                    and _accepts(rise := site.rise(other := site.moved(bent.step), self.penalty), promise)
                ):
                    hessian.restraint *= 1 / 2 if rise < -promise / 2 else 1
                    return _Move(other, solution, bent.whitened)
            if trial.finite:
                self._rejected = trial
                model.cut(solution, promise, trial)
            else:
                model.add_walls({})
            hessian.restrain(solution.step, promise)
            if (again := self.solve(model, hessian)) is None:
                break
            solution = again
        return None

    def _learn(
        self, model: Linearization, hessian: DenseHessian | LimitedHessian, move: _Move
    ) -> Linearization:
        """Update the Hessian and the penalty, and give the model at the new site."""
        active, indices = model.support(solution := move.solution)
        following = Linearization(move.site, active)
        change = model.gradient_change(solution, indices, following)
        hessian.learn(move.site.probe.x - model.site.probe.x, move.whitened, change)
        if move.site.limits.costs:
            needed = 2 * float(
                solution.multipliers.dot(model.rows.kinds[: len(solution.multipliers)] == LIMIT)
            )
            self.penalty = min(self.penalty, max(needed, (self.penalty + needed) / 3, LEAST_PENALTY))
        return following


def _accepts(rise: float, promise: float) -> bool:
    return rise <= -ENOUGH * promise or (promise < 10 * NOISE and rise < NOISE)


def prices(probe: Probe, limits: Limits) -> tuple[list[float], Array | None]:
    """The multipliers at a gain: of each limit on a cost, and of each entry's bound."""
    stepper, model = Stepper(MOST_PENALTY), Linearization(site := Site(probe, limits, 0.0), {})
    solution = stepper.solve(model, stepper.rebased(site, restart=True)) if len(probe.x) else None
    return ([0.0] * len(limits.costs), None) if solution is None else model.prices(solution)


def _metric(site: Site, penalty: float) -> Array:
    """The Hessian's model at a restart: from the costs that have one, and else the manifold's metric."""
    probe, space = site.probe, site.probe.objective.space
    known = [weight * H for at, weight in site.weighted(penalty) if (H := at.model_matrix(space)) is not None]
    if (total := np.sum(known, axis=0)).any() and np.isfinite(total).all():
        return total
    H = np.eye(space.dimension) if probe.metric is None else probe.metric.gram
    return H / max(probe.x @ H @ probe.x, H.trace() / len(H))


def _metric_solver(site: Site, penalty: float, space: Subspace) -> Solver:
    """The inverse of `_metric` on a part of a large space."""
    terms = [(weight * Theta, W) for at, weight in site.weighted(penalty) for Theta, W in at.model_terms()]
    return sum_solver(space, terms) if terms else lambda g: max(norm(site.probe.x), 1.0) ** 2 * g


def first_step_of(probe: Probe) -> tuple[float, Array]:
    """The share of the cost that a step in the metric promises, and that step as a change of the gain."""
    stepper, site = Stepper(), Site(probe, Limits(), 0.0)
    solution = stepper.solve(Linearization(site, {}), stepper.rebased(site, restart=True))
    return (
        (0.0, 0 * probe.point)
        if solution is None
        else (-solution.t, probe.objective.space.matrix(solution.step))
    )

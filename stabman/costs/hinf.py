"""The H-infinity norm of the closed loop."""

import math
from collections.abc import Sequence

import numpy as np
import pymanopt
import scipy.sparse

from ..caching import RecentCache, lazy
from ..checks import Array
from ..geometry.gains import gain_set
from ..geometry.manifold import StabilizingGains
from ..geometry.sets import GainSet
from ..geometry.setting import Setting
from ..geometry.sparse_set import SparseStableSet, any_size_set
from ..geometry.structure import Structure
from ..systems.loop import Loop
from ..systems.matrices import is_large
from ..systems.norms.peak import checked_peak, likely_peak
from ..systems.plant import Plant, require_channels
from ..systems.realization import Realization
from ..systems.response import Response, peak_gradient, resolvent_solve, top_triplet
from .combined import Over, as_over, combined
from .evaluation import OUTSIDE, Evaluation
from .problem import GainProblem, require_manifold
from .sparse_hinf import SparseHinfCost

#: How many recent peak frequencies are kept.
MARKS = 8
#: A surrogate pays for itself over the many evaluations of a run from this many states on.
SPARSE_ABOVE = 300


def hinf_problem(M: StabilizingGains, *, over: Over = "worst") -> pymanopt.Problem:
    r"""The H-infinity norm from w to z, each value confirmed as by `hinf_norm`.

    With singular vectors u and v at the peak, and the closed-loop responses from the control input to
    z and from w to y, the gradient is

    .. math:: -\operatorname{Re}\, (u^* T_{12})^T (T_{21} v)^T .

    Where several peaks or singular values tie, that is one element of the subdifferential. For several
    plants `over` chooses the worst norm or the mean.

    Examples
    --------
    >>> M = stabman.StabilizingGains(stabman.Plant(0, 1).with_lq_channels(1, 1))
    >>> round(stabman.hinf_problem(M).cost(np.eye(1)), 6)
    1.414214
    """
    problems = []
    for plant, gains in zip(require_manifold(M).plants, _sets(M), strict=True):
        require_channels(plant, "the H-infinity cost")
        problems.append(_problem_on(gains, plant))
    return combined(problems, as_over(over), M)


def exact_hinf_problem(plant: Plant, structure: Structure) -> GainProblem:
    """`hinf_problem` in the Euclidean metric, for the controller order that the structure's shape implies."""
    if _goes_sparse(plant):
        return _problem_on(SparseStableSet(plant, structure), plant)
    return _problem_on(
        any_size_set(Setting((plant,), structure.shape[0] - plant.n_controls, structure)), plant
    )


def _sets(M: StabilizingGains) -> Sequence[GainSet]:
    if M.metric != "euclidean" and any(is_large(plant.A) for plant in M.plants):  # the cost needs no metric
        return [any_size_set(Setting((plant,), M.order, M.structure)) for plant in M.plants]
    return gain_set(M).parts


def _problem_on(gains: GainSet, plant: Plant) -> GainProblem:
    if not _goes_sparse(plant):
        return GainProblem(gains, HinfCost(gains.dense_plant(), confirm=True), smooth=False)
    sparse = gains if isinstance(gains, SparseStableSet) else SparseStableSet(plant, gains.structure)
    return GainProblem(gains, SparseHinfCost(sparse), smooth=False)


def _goes_sparse(plant: Plant) -> bool:
    few_ports = max(plant.D11.shape) + max(plant.D.shape) <= plant.n_states / 10
    return is_large(plant.A) or (
        scipy.sparse.issparse(plant.A) and plant.n_states > SPARSE_ABOVE and few_ports
    )


class HinfCost:
    """A function from gains to evaluations.

    Without `confirm` it skips the level-set test, and looks near the poles and where the last
    evaluations had their peaks. `exceeds` dismisses a bad step from the scan alone.
    """

    def __init__(self, plant: Realization, *, confirm: bool) -> None:
        self.plant, self._confirm = plant.balanced(), confirm
        self._recent: RecentCache[Evaluation] = RecentCache(2)
        self._marks: list[float] = []

    def __call__(self, K: Array) -> Evaluation:
        return self._recent.get(K.tobytes(), lambda: self._evaluate(Loop(self.plant, K.copy())))

    def mark(self, frequency: float) -> None:
        """Look at this frequency from now on, in place of any next to it."""
        if frequency < math.inf:
            others = [mark for mark in self._marks if abs(mark - frequency) > 0.02 * frequency]
            self._marks = [frequency, *others[: MARKS - 1]]

    def forget(self) -> None:
        """Drop the values computed so far, which a new mark may change."""
        self._recent = RecentCache(2)

    def exceeds(self, K: Array, ceiling: float) -> float | None:
        """A lower bound of the cost that is above `ceiling`, if one is found before the cost itself."""
        evaluation = self._evaluate(Loop(self.plant, K.copy()), ceiling)
        if not isinstance(evaluation, PeakGain):
            return evaluation.value
        self._recent.get(K.tobytes(), lambda: evaluation)
        return None

    def _evaluate(self, loop: Loop, ceiling: float = math.inf) -> Evaluation:
        if not loop.defined:
            return OUTSIDE
        response = Response(loop.F, loop.B1, loop.C1, loop.D11, loop.domain)
        if not response.stable:
            return OUTSIDE
        if self._confirm:
            peak, G = checked_peak(response, confirm=True)
        else:
            peak = likely_peak(response, self._marks, ceiling=ceiling)
            self.mark(peak.frequency)
            if peak.value > ceiling:
                return _AtLeast(peak.value)
            peak, G = checked_peak(response, self._marks, confirm=False, found=peak)
        return PeakGain(loop, *peak, G) if peak.value < math.inf else OUTSIDE


class _AtLeast(Evaluation):
    def __init__(self, value: float) -> None:
        self.value = value


class PeakGain(Evaluation):
    """The largest singular value of the closed loop G at its peak."""

    def __init__(self, loop: Loop, value: float, frequency: float, G: Array) -> None:
        self.value, self.frequency, self._loop, self._G = value, frequency, loop, G

    @lazy
    def gradient(self) -> Array:
        loop, (_, left, right) = self._loop, top_triplet(self._G)
        into, out = left.dot(loop.D12), loop.D21.dot(right)
        if self.frequency < math.inf:
            sides = np.column_stack([loop.B, loop.B1.dot(right)])
            X = resolvent_solve(loop.F, sides, loop.domain.boundary(self.frequency))
            into, out = into + left.dot(loop.C1).dot(X[:, :-1]), out + loop.C.dot(X[:, -1])
        return peak_gradient(into, out) if self.value else np.zeros_like(loop.K)

"""The H-infinity norm of the closed loop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import pymanopt
import scipy.sparse

from ...caching import RecentCache
from ...checks import Array
from ...geometry.design_problem import DesignProblem
from ...geometry.gains import gain_set
from ...geometry.manifold import SecondOrderGains, design_problem_of, for_channels
from ...geometry.sets import GainSet
from ...geometry.sparse_set import SparseStableSet, any_size_set
from ...geometry.structure import Structure
from ...systems.loop import Loop
from ...systems.matrices import is_large
from ...systems.norms.transfer import Transfer
from ...systems.plant import Plant, require_channels
from ...systems.realization import Realization
from ..combined import Over, as_over, combined
from ..evaluation import OUTSIDE, Evaluation
from ..problem import GainProblem, picklable, require_manifold
from .gain import PEAK_FRACTION, PeakGain
from .loop_metric import channels_of
from .sparse_hinf import SparseHinfCost

#: The order above which a sparse plant's reduced model pays for itself over the evaluations of a run.
SPARSE_ABOVE = 300


@picklable
def hinf_problem(M: SecondOrderGains, *, over: Over = "worst") -> pymanopt.Problem:
    r"""Build the problem whose cost is the H-infinity norm from w to z, confirmed as by `hinf_norm`.

    With singular vectors u and v at the peak, and the closed-loop responses from the control input to
    z and from w to y, the gradient is

    .. math:: -\operatorname{Re}\, (u^* T_{12})^T (T_{21} v)^T .

    Where several peaks or singular values tie, that is one element of the subdifferential. For several
    plants `over` chooses the worst norm or the mean.

    Parameters
    ----------
    M : StabilizingGains
        The manifold, which holds the plant and the structure.
    over : {"worst", "mean"}
        How the costs on a list of plants are combined.

    Returns
    -------
    pymanopt.Problem
        The problem on M, with its gradient. It has no Hessian.

    Raises
    ------
    InputError
        If the plant lacks w or z.

    See Also
    --------
    design_hinf, SQP, GradientSampling

    Examples
    --------
    >>> M = stabman.StabilizingGains(stabman.Plant(0, 1).with_lq_channels(1, 1))
    >>> round(stabman.hinf_problem(M).cost(np.eye(1)), 6)
    1.414214
    """
    for plant in require_manifold(M).plants:
        require_channels(plant, "the H-infinity cost")
    M = for_channels(M)
    problems = list(map(_problem_on, _sets(M), design_problem_of(M).given))
    return combined(problems, as_over(over), M)


def exact_hinf_problem(plant: Plant, structure: Structure) -> GainProblem:
    """`hinf_problem` in the Euclidean metric, for the controller order that the structure's shape implies."""
    if _goes_sparse(plant):
        return _problem_on(SparseStableSet(plant, structure), plant)
    return _problem_on(
        any_size_set(DesignProblem((plant,), structure.shape[0] - plant.n_controls, structure)), plant
    )


def _sets(M: SecondOrderGains) -> Sequence[GainSet]:
    if (
        M.metric != "euclidean" and not M.set_aside and any(is_large(plant.A) for plant in M.plants)
    ):  # the cost needs no metric
        return [any_size_set(DesignProblem((plant,), M.order, M.structure)) for plant in M.plants]
    return gain_set(M).parts


def _problem_on(gains: GainSet, plant: Plant) -> GainProblem:
    if not _goes_sparse(plant):
        return GainProblem(gains, HinfCost(gains.dense_plant(), confirm=True), smooth=False)
    if isinstance(gains, SparseStableSet):
        sparse = gains
    else:
        sparse = SparseStableSet(plant, gains.structure)
    return GainProblem(gains, SparseHinfCost(sparse), smooth=False)


def _goes_sparse(plant: Plant) -> bool:
    few_ports = max(plant.D11.shape) + max(plant.D.shape) <= plant.n_states / 10
    return is_large(plant.A) or (
        scipy.sparse.issparse(plant.A) and plant.n_states > SPARSE_ABOVE and few_ports
    )


class HinfCost:
    """The closed loop's H-infinity norm, as a function of the gain.

    With `confirm`, a level-set test proves that no higher peak was missed. Without it, the peak is only the
    highest that a search over frequency finds.
    """

    def __init__(self, plant: Realization, *, confirm: bool) -> None:
        self._plant = plant.balanced()
        self._confirm = confirm
        self._recent: RecentCache[Evaluation] = RecentCache(2)

    def __call__(self, K: Array) -> Evaluation:
        return self._recent.get(K.tobytes(), lambda: self._evaluate(Loop(self._plant, K)))

    def _evaluate(self, loop: Loop) -> Evaluation:
        if not loop.defined:
            return OUTSIDE
        T = Transfer(loop.F, loop.B1, loop.C1, loop.D11, loop.domain)
        if not T.stable:
            return OUTSIDE

        found = PeakGain(
            T.matrices, T.local_peaks(PEAK_FRACTION, confirm=self._confirm), partial(channels_of, loop, T)
        )
        return found if found.value < math.inf else OUTSIDE

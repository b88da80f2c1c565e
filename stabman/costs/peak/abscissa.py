"""The spectral abscissa, or the spectral radius less one: minus the stability margin."""

from __future__ import annotations

import pymanopt

from ...geometry.manifold import SecondOrderGains, dense_sets
from ...geometry.moments.gains import MomentSet
from ...geometry.sets import GainSet, StableSet
from ...geometry.structure import Structure
from ...systems.loop import Loop
from ...systems.moments.loop import MomentLoop
from ...systems.realization import Realization
from ..combined import Over, as_over, combined
from ..evaluation import OUTSIDE
from ..problem import GainProblem, picklable, require_manifold
from ..quadratic.moments import moment_growth
from .poles import loop_growth


@picklable
def abscissa_problem(M: SecondOrderGains, *, over: Over = "worst") -> pymanopt.Problem:
    r"""Build the problem whose cost is minus the stability margin.

    .. math:: f(K) = \max_i \operatorname{Re} \lambda_i(A - B K C)

    In discrete time the cost is the spectral radius less one. It has kinks where two poles are equally slow.
    Like every cost, it is inf outside the stabilizing set.

    Parameters
    ----------
    M : StabilizingGains
        The manifold, which holds the plant and the structure.
    over : {"worst", "mean"}
        How the costs on a list of plants are combined.

    Returns
    -------
    pymanopt.Problem
        The problem on M, with its gradient.

    Raises
    ------
    InputError
        If M is no manifold of stabilizing gains, or is a network's.

    See Also
    --------
    stabilize, SQP

    Examples
    --------
    >>> stabman.abscissa_problem(stabman.StabilizingGains(stabman.Plant(1, 1))).cost(3)
    -2.0
    """

    return combined(
        [inside_growth(gains) for gains in dense_sets(require_manifold(M, modes=True))], as_over(over), M
    )


def inside_growth(gains: StableSet) -> GainProblem:
    """The spectral abscissa, or the radius less one, as a problem on a plant's stabilizing gains."""
    evaluate = growth_problem_of(gains).evaluate
    return GainProblem(gains, lambda K: evaluate(K) if gains.admits(K) else OUTSIDE, smooth=False)


def growth_problem(plant: Realization, structure: Structure) -> GainProblem:
    """The growth of the closed loop, on all the gains of the structure, stabilizing or not."""

    return GainProblem(GainSet(structure), lambda K: loop_growth(Loop(plant, K)), smooth=False)


def growth_problem_of(gains: GainSet) -> GainProblem:
    """`growth_problem` for a set's plant; for a large one, on its reduced model."""
    if isinstance(gains, MomentSet):
        system = gains.system
        return GainProblem(
            GainSet(gains.structure), lambda K: moment_growth(MomentLoop(system, K)), smooth=False
        )
    return growth_problem(gains.dense_plant().balanced(), gains.structure)

"""The stabilizing search as the manifold's source of a first point."""

from collections.abc import Sequence

from ...checks import Array
from ...geometry.anchor import register_stabilizer
from ...geometry.design_problem import DesignProblem
from ...geometry.moments.gains import moment_stabilizers
from ...geometry.structure import Structure
from ...optimizers.result import Status
from ...systems.plant import Plant
from ...systems.realization import Realization
from ..constraints import DesignConstraints
from ..multistart import multistart
from ..options import as_options
from .stabilizing import stabilizing_task


@register_stabilizer
def stabilizing_gain(plants: Sequence[Realization], structure: Structure) -> Array:
    """The gain that `stabilize` finds with its defaults."""
    design_problem = DesignProblem(tuple(map(_without_controller, plants)), plants[0].order, structure)
    return _searched(design_problem)


def _searched(design_problem: DesignProblem) -> Array:
    options = as_options(
        initial=None,
        optimizer=None,
        starts=None,
        seed=0,
        max_time=None,
        n_jobs=None,
        progress=False,
        callback=None,
    )
    found = multistart(stabilizing_task(design_problem, DesignConstraints()), options)
    if found.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return found.gain


moment_stabilizers.append(_searched)


def _without_controller(plant: Realization) -> Plant:
    """The plant before it was augmented by a controller's states."""
    n, m = (size - plant.order for size in plant.B.shape)
    p = len(plant.C) - plant.order
    return Plant(plant.A[:n, :n], plant.B[:n, :m], plant.C[:p, :n], plant.D[:p, :m], dt=plant.domain.discrete)

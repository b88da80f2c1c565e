"""Name the mode that keeps a plant from being stabilized."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..errors import MarginalModeError, StabilizationError
from ..linalg.dense import norm
from ..linalg.domain import format_eigenvalue
from ..linalg.spectrum import eigenvalues_of
from ..systems.loop import Loop
from ..systems.realization import Realization
from ..systems.transfer.roots import growth_of
from .structure import Structure, space_of

#: A mode is certainly fixed if random gains move it by less than this fraction of the loop's norm.
CERTAIN = 1e-14
#: A mode is probably fixed below this fraction, which only the advice after a failure uses.
PROBABLE = 1e-6
#: The highest multiplicity of a fixed mode that is looked for.
MAX_REPEATS = 6
GENERAL_ADVICE = ". Try more starts, a higher order or a freer structure"
#: The advice that ends a `MarginalModeError` where there is no cost, as in `stabilize`.
SET_ASIDE_ADVICE = ". It lies on the stability boundary, and set_aside=True would leave it out"
#: The advice where there is a cost.
COST_ADVICE = (
    ". The cost sees and excites it. A covariance or disturbance that leaves it unexcited would serve, and "
    "so would a weight that does not see it"
)


class FixedMode(NamedTuple):
    """A sentence on a mode that no gain moves, and whether that mode lies on the stability boundary."""

    reason: str
    is_marginal: bool


def fixed_mode_error(reason: str, margin: float, *, is_marginal: bool = False) -> StabilizationError:
    """The error for a mode that lacks the margin under every gain."""
    claim = f"no controller gives a margin of {margin:g}" if margin else "the plant cannot be stabilized"
    return (MarginalModeError if is_marginal else StabilizationError)(f"{claim}: {reason}")


def fixed_mode(
    plants: Sequence[Realization], structure: Structure, margin: float, tolerance: float
) -> FixedMode | None:
    """A mode that lacks the margin and that random gains of the structure do not move."""
    for index, plant in enumerate(plants):
        mode = _unmoved(plant, structure, margin, tolerance)
        if mode is None:
            continue
        pencil = plant.A - mode * np.eye(len(plant.A))
        is_hidden = True  # from the inputs or from the measurements, and so under every structure
        if _loses_rank(pencil, plant.B * plant.input_units):
            cause = "is uncontrollable: no input reaches it"
            remedy = "Add an actuator that reaches it"
        elif _loses_rank(pencil.T, plant.speed * plant.C.T * plant.output_units):
            cause = "is unobservable: no measurement sees it"
            remedy = "Add a sensor that sees it"
        else:
            cause = "is a fixed mode: no gain of this structure moves it"
            remedy = "Free more entries of the gain"
            is_hidden = False
        is_marginal = is_hidden and abs(growth_of(mode, plant.domain)) <= 1e-7 * plant.speed
        if is_marginal and plant.B1.size and plant.C1.size:
            moved = "z - 0.9999 for z - 1" if plant.domain.discrete else "s + 0.001 for s"
            cause += (
                ". The likely cause is an integrator or undamped pole in a weight, which lies outside "
                f"the loop; move that pole slightly into the stable region, as with {moved}"
            )
        # The advice for a marginal mode depends on the cost, so the caller adds it.
        if not is_marginal:
            cause += f". {remedy}"
        owner = f" of plant {index}" if len(plants) > 1 else ""
        return FixedMode(f"the mode at {format_eigenvalue(mode)}{owner} {cause}", is_marginal)
    return None


def _test_gain(
    plant: Realization, structure: Structure, random: np.random.Generator, size: float = 1.0
) -> Array:
    """A gain of the structure that changes the loop by about `size` times the plant's speed."""
    K = random.standard_normal(structure.shape) * np.outer(plant.input_units, plant.output_units)
    return structure.offset + space_of(structure).project(K * size / np.sqrt(max(structure.shape)))


def _unmoved(plant: Realization, structure: Structure, margin: float, tolerance: float) -> complex | None:
    random = np.random.default_rng(0)
    modes = None
    for size in (0.0, 1.0, 3.0, 30.0):
        loop = Loop(plant, _test_gain(plant, structure, random, size))
        if not loop.defined:
            continue
        eigenvalues = _with_cluster_means(eigenvalues_of(loop.F), norm(loop.F))
        reach = tolerance * norm(loop.F)
        if modes is None:
            modes = eigenvalues[plant.domain.growth(eigenvalues) >= -margin - CERTAIN * norm(loop.F) / 10]
        else:
            modes = modes[abs(modes[:, None] - eigenvalues).min(axis=1) <= reach]
        if not len(modes):
            return None
    return None if modes is None else plant.domain.least_stable(modes)


def _with_cluster_means(eigenvalues: Array, size: float) -> Array:
    """The eigenvalues, and the mean of each group that may be one repeated eigenvalue.

    Rounding scatters an eigenvalue of multiplicity k by its k-th root, and hardly moves the mean.
    """
    nearest = eigenvalues[np.argsort(abs(eigenvalues[:, None] - eigenvalues), axis=1)[:, :MAX_REPEATS]]
    counts = np.arange(1, nearest.shape[1] + 1)
    is_cluster = abs(nearest - eigenvalues[:, None]) <= size * CERTAIN ** (1 / counts)
    return (nearest.cumsum(axis=1) / counts)[is_cluster]


def _loses_rank(pencil: Array, side: Array) -> bool:
    """Hautus's test: whether the pencil loses rank together with B or C."""
    sizes = np.linalg.svd(np.hstack([pencil, side]), compute_uv=False)
    return bool(sizes[-1] <= 1e-8 * sizes[0])

"""Plants with Markov jumps, and with a period."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...checks import Array, MatrixLike, as_array, as_matrix, frozen
from ...errors import InputError
from ...linalg.domain import same_sample_time
from ..plant import PlantLike, as_plant
from .noise import ModalPlant, NoisyPlant

#: Probabilities may miss their sum by this much.
SUM_TOLERANCE = 1e-9


class JumpPlant(ModalPlant):
    """A Markov jump system: plants among which a Markov chain chooses.

    Parameters
    ----------
    plants : list of Plant
        The plant of each mode. They may be noisy.
    transitions : array_like
        Entry (i, j) is the probability of going from plant i to plant j. In continuous time it is the rate,
        and each row sums to 0.
    initial : array_like, optional
        The distribution of the first mode; uniform by default.

    See Also
    --------
    PeriodicPlant, Plant.with_noise

    Examples
    --------
    >>> plant, idle = stabman.Plant(1.2, 1, dt=True), stabman.Plant(1.2, 0, dt=True)  # packets get lost
    >>> stabman.JumpPlant([plant, idle], [[0.9, 0.1], [0.5, 0.5]])
    JumpPlant(modes=2, states=1, controls=1, measurements=1, dt=True)
    """

    transitions: Array
    initial: Array

    def __init__(
        self,
        plants: Sequence[PlantLike | NoisyPlant],
        transitions: MatrixLike,
        initial: MatrixLike | None = None,
    ) -> None:
        modes = _as_modes(plants)
        count = len(modes)
        T = as_matrix("transitions", transitions, count, count)
        is_discrete = bool(modes[0].nominal.dt)
        for i, row in enumerate(T):
            _require_distribution(f"row {i} of transitions", row, None if is_discrete else i)
        first = np.full(count, 1 / count) if initial is None else as_array("initial", initial).ravel()
        if len(first) != count:
            raise InputError(
                f"initial has {len(first)} entries; expected a probability for each of {count} plants"
            )
        _require_distribution("initial", first, None)
        vars(self).update(modes=modes, transitions=frozen(T), initial=frozen(first))


class PeriodicPlant(ModalPlant):
    """Plants in discrete time that take turns, from the first.

    ``PeriodicPlant([plant] * 3)`` asks for a periodic gain on a constant plant.

    Parameters
    ----------
    plants : list of Plant
        The plant of each step of the period. They may be noisy.

    See Also
    --------
    JumpPlant

    Examples
    --------
    >>> plant = stabman.Plant([[1, 1], [0, 1]], [0, 1], [1, 0], dt=True)  # no constant gain stabilizes it
    >>> stabman.design_lqr(stabman.PeriodicPlant([plant] * 2), 1, 1).gain.shape
    (2, 1, 1)
    """

    def __init__(self, plants: Sequence[PlantLike | NoisyPlant]) -> None:
        modes = _as_modes(plants)
        if not modes[0].nominal.dt:
            raise InputError("a periodic plant is in discrete time; sample each with plant.discretized(dt)")
        vars(self).update(modes=modes)


def as_mode(plant: PlantLike | NoisyPlant) -> NoisyPlant:
    """A plant with its noise, if it has any."""
    return plant if isinstance(plant, NoisyPlant) else NoisyPlant(as_plant(plant), ())


def _as_modes(plants: Sequence[PlantLike | NoisyPlant]) -> tuple[NoisyPlant, ...]:
    if not isinstance(plants, list | tuple) or not plants:
        raise InputError("plants must be a list with a plant for each mode")
    known: dict[int, NoisyPlant] = {}  # a plant that comes again is converted once
    for k, plant in enumerate(plants):
        if isinstance(plant, JumpPlant | PeriodicPlant):
            raise InputError(f"plant {k} has modes of its own; list all the modes in one plant")
        try:
            known[id(plant)] = known.get(id(plant)) or as_mode(plant)
        except InputError as error:
            raise InputError(f"plant {k}: {error}") from None
    modes = tuple(known[id(plant)] for plant in plants)

    first = modes[0].nominal
    timed = next((mode.nominal for mode in modes if mode.nominal.dt is not True), first)
    for k, mode in enumerate(modes):
        own, expected = (
            (each.n_states, each.n_controls, each.n_measurements) for each in (mode.nominal, first)
        )
        if own != expected:
            raise InputError(
                f"plant {k} has (states, controls, measurements) = {own}, and plant 0 has {expected}; "
                "give all modes the same sizes"
            )
        for other in (first, timed):
            if not same_sample_time(mode.nominal.dt, other.dt):
                raise InputError(
                    f"plant {k} has the sample time {mode.nominal.dt}, and another has {other.dt}; "
                    "resample one"
                )
    return modes


def _require_distribution(name: str, row: Array, own: int | None) -> None:
    """Probabilities; or rates, with the negative sum of the others at the place `own`."""
    others = row if own is None else np.delete(row, own)
    kind, total = ("probability", 1) if own is None else ("rate", 0)
    if (others < 0).any():
        raise InputError(f"{name} has the negative {kind} {others.min():g}; expected one of at least 0")
    if abs(row.sum() - total) > SUM_TOLERANCE * abs(row).sum():
        domain = "" if own is None else ", as they are rates in continuous time"
        raise InputError(f"{name} sums to {row.sum():.10g}; expected {total}{domain}")

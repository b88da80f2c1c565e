"""Plants with multiplicative noise, with Markov jumps, and with a period."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ...checks import Array, MatrixLike, as_array, as_matrix, frozen
from ...errors import InputError
from ...linalg.domain import same_sample_time
from ..matrices import Immutable, is_large, is_zero
from ..plant import Plant, PlantLike, as_plant

#: For each source of noise, the changes of A and of B. Either may be None.
Noise: TypeAlias = Sequence[tuple[MatrixLike | None, MatrixLike | None]]
#: Probabilities may miss their sum by this much.
SUM_TOLERANCE = 1e-9


class ModalPlant(Immutable):
    """A plant with one or more modes, each of which may be noisy."""

    modes: tuple["NoisyPlant", ...]

    @property
    def n_states(self) -> int:
        """The length of x."""
        return self.modes[0].nominal.n_states

    @property
    def n_controls(self) -> int:
        """The length of u."""
        return self.modes[0].nominal.n_controls

    @property
    def n_measurements(self) -> int:
        """The length of y."""
        return self.modes[0].nominal.n_measurements

    @property
    def dt(self) -> float | bool:
        """The sample time."""
        return next((mode.nominal.dt for mode in self.modes if mode.nominal.dt is not True), True)

    def __repr__(self) -> str:
        sizes = f"states={self.n_states}, controls={self.n_controls}, measurements={self.n_measurements}"
        own = f"modes={len(self.modes)}" if len(self.modes) > 1 else f"noises={len(self.modes[0].noise)}"
        return f"{type(self).__name__}({own}, {sizes}, dt={self.dt})"


class NoisyPlant(ModalPlant):
    """What `Plant.with_noise` returns.

    Attributes
    ----------
    nominal : Plant
    noise : tuple
        The pairs ``(dA, dB)`` that are not zero.
    """

    nominal: Plant
    noise: tuple[tuple[Array, Array], ...]

    def __init__(self, nominal: Plant, noise: Noise) -> None:
        if is_large(nominal.A):
            raise not_covered("a large sparse plant")
        if not is_zero(nominal.D):
            raise not_covered("a plant with feedthrough D")
        if not isinstance(noise, Sequence) or not all(
            isinstance(pair, tuple | list) and len(pair) == 2 for pair in noise
        ):
            raise InputError("the noise must be a list of pairs, as in [(dA, None), (None, dB)]")
        pairs = []
        for k, pair in enumerate(noise):
            dA, dB = (
                np.zeros(like.shape)
                if given is None
                else as_matrix(f"{name} of noise {k}", given, *like.shape)
                for name, given, like in zip(("dA", "dB"), pair, (nominal.A, nominal.B), strict=True)
            )
            if dA.any() or dB.any():
                pairs.append((frozen(dA), frozen(dB)))
        vars(self).update(nominal=nominal, noise=tuple(pairs))

    @property
    def modes(self) -> tuple["NoisyPlant", ...]:  # type: ignore[override]
        """It is its own only mode."""
        return (self,)

    def with_noise(self, noise: Noise) -> "NoisyPlant":
        """The plant with these further sources of noise."""
        return NoisyPlant(self.nominal, self.noise + NoisyPlant(self.nominal, noise).noise)


class JumpPlant(ModalPlant):
    """Plants among which a Markov chain chooses.

    Parameters
    ----------
    plants : list of Plant
        They may be noisy.
    transitions : array_like
        Entry (i, j) is the probability of going from plant i to plant j. In continuous time it is the rate,
        and each row sums to 0.
    initial : array_like, optional
        The distribution of the first mode; uniform by default.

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


def not_covered(what: str) -> InputError:
    """The error for what the equations of second moments do not describe."""
    return InputError(
        f"{what} is not covered with noise, jumps, a period, a horizon or a discount. They serve design_lqr, "
        "stabilize and lqr_problem, for a static gain on one dense plant with D = 0; H2 and "
        "H-infinity need a "
        "plain Plant"
    )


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
                f"plant {k} has (states, controls, measurements) = {own}, and plant 0 has {expected}"
            )
        for other in (first, timed):
            if not same_sample_time(mode.nominal.dt, other.dt):
                raise InputError(
                    f"plant {k} has the sample time {mode.nominal.dt}, and another has {other.dt}"
                )
    return modes


def _require_distribution(name: str, row: Array, own: int | None) -> None:
    """Probabilities; or rates, with the negative sum of the others at the place `own`."""
    others = row if own is None else np.delete(row, own)
    kind, total = ("probability", 1) if own is None else ("rate", 0)
    if (others < 0).any():
        raise InputError(f"{name} has the negative {kind} {others.min():g}")
    if abs(row.sum() - total) > SUM_TOLERANCE * abs(row).sum():
        domain = "" if own is None else ", as they are rates in continuous time"
        raise InputError(f"{name} sums to {row.sum():.10g}; expected {total}{domain}")

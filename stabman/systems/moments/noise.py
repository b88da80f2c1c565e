"""A plant with multiplicative noise, and what all plants with modes share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ...checks import Array, MatrixLike, as_matrix, frozen
from ...errors import InputError
from ..matrices import Immutable, is_large, is_zero

if TYPE_CHECKING:
    import stabman

#: For each source of noise, the changes of A and of B. Either may be None.
Noise: TypeAlias = Sequence[tuple[MatrixLike | None, MatrixLike | None]]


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

    nominal: "stabman.Plant"
    noise: tuple[tuple[Array, Array], ...]

    def __init__(self, nominal: "stabman.Plant", noise: Noise) -> None:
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
        """A noisy plant has one mode, which is the plant itself."""
        return (self,)

    def with_noise(self, noise: Noise) -> "NoisyPlant":
        """The plant with these further sources of noise."""
        return NoisyPlant(self.nominal, self.noise + NoisyPlant(self.nominal, noise).noise)


def not_covered(what: str) -> InputError:
    """The error for what the equations of second moments do not describe."""
    return InputError(
        f"{what} is not covered with noise, jumps, a period, a horizon or a discount. They serve design_lqr, "
        "stabilize and lqr_problem, for a static gain on dense plants with D = 0; H2 and H-infinity need a "
        "plain Plant"
    )

"""Norms and poles of a large system, open or in a loop: found on a surrogate, checked on the system."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...errors import StabmanError
from ...linalg.dense import largest_singular_value
from ...linalg.sparse.rightmost import confirmed_modes, open_inverter
from ...linalg.spectrum import eigenvalues_of
from ..dynamic import augment
from ..forms import realization_of, with_matrices
from ..loop import Loop
from ..norms.dense import dense_h2_norm, dense_peak, unstable_peak
from ..plant import Plant
from ..response import Peak
from .surrogate import Surrogate, relative_distance

#: A reduced model is used once it differs from the one before by this relative amount.
AGREEMENT = 1e-7
#: The relative Hankel value at which it is then truncated.
TRUNCATION = 1e-10
#: How many of a surrogate's least stable poles ARPACK confirms.
CONFIRMED_POLES = 3
#: Near a pole that the feedback moves, the correction cancels the open loop's solution. This is the largest
#: factor of cancellation that is accepted.
MAX_CANCELLATION = 1e5
#: Beyond it the shift is moved outward, by each of these fractions of the fastest rate in turn.
AWAY_FROM_POLES = 0.0, 1e-9, 1e-7, 1e-5, 1e-3


class SparseSystem:
    """A large sparse system without feedback. `SparseLoop` puts a controller around it."""

    def __init__(self, model: Surrogate) -> None:
        self.model = model
        self.domain = model.domain

    @property
    def stable(self) -> bool:
        """Whether no unstable mode was found."""
        return not len(self.model.unstable_modes)

    @lazy
    def poles(self) -> Array:
        """The least stable eigenvalues, by ARPACK on the full system; one of each pair."""
        self.model.refine(self._distance, AGREEMENT)
        guesses = eigenvalues_of(self._matrices()[0])
        slowest = self.model.full.point(0.0)
        guesses = guesses[guesses.imag >= 0]
        guesses = guesses[np.argsort(-self.domain.growth(guesses))][:CONFIRMED_POLES]
        candidates = [*guesses, *self.model.unstable_modes, slowest]  # a mode may be hidden from the ports
        return confirmed_modes(self._invert, self._size, self.domain, candidates, -math.inf)[0]

    def response(self, frequencies: Array, G: Array) -> Array:
        """This system's response, given the open loop's response G. Without feedback that is G itself."""
        return G

    def peak(self) -> Peak:
        """The surrogate's peak frequency, with the full system's gain there."""
        for _ in range(8):
            self.model.refine(self._distance, AGREEMENT)
            if not self.stable:
                return unstable_peak(self._unstable_poles(), self.domain)
            self.model.require_faithful(TRUNCATION)
            guess, frequency = dense_peak(*self._matrices(), self.domain)
            if guess == math.inf:
                raise StabmanError(
                    "a mode is too near the stability boundary to tell the norm from infinity; "
                    "ask for a margin, or damp that mode"
                )
            if frequency == math.inf:
                return Peak(guess, frequency)
            value = largest_singular_value(
                self.response(np.array([frequency]), self.model.full.at(frequency)[None])[0]
            )
            if abs(value - guess) <= 1e-7 * value or not self.model.learn(frequency):
                break
        return Peak(value, frequency)

    def h2_norm(self) -> float:
        """The surrogate's norm, once it has settled in the sense that this norm needs."""
        self.model.refine(self._distance, 1e-3)
        if self.stable and not (self._matrices()[3].any() and not self.domain.discrete):
            self.model.refine(lambda w, G, other: self._distance(w, G, other, np.sqrt(w)), AGREEMENT)
            self.model.require_faithful(TRUNCATION)
        return dense_h2_norm(*self._matrices(), self.domain) if self.stable else math.inf

    @property
    def _size(self) -> int:
        return self.model.pencil.size

    def _invert(self, s: complex) -> tuple[complex, Callable[[Array], Array]]:
        return open_inverter(self.model.pencil)(s)

    def _matrices(self) -> tuple[Array, Array, Array, Array]:
        return self.model.reduced(TRUNCATION)

    def _unstable_poles(self) -> Array:
        return self.model.unstable_modes

    def _distance(self, frequencies: Array, G: Array, other: Array, weights: Array | float = 1.0) -> Array:
        return relative_distance(G, other, weights)


class Closure(NamedTuple):
    """At each frequency: the loop T, which a change V of the gain changes by ``-T12 V T21``."""

    T: Array
    T12: Array
    T21: Array
    #: The matrix whose determinant has the closed-loop poles as its zeros.
    balance: Array


def close(plant: Plant, K: Array, points: Sequence[complex] | Array, G: Array) -> Closure:
    """Close responses from ``(w, u)`` to ``(z, y)`` with a gain of any order, solving for u and xk."""
    m, p = plant.n_controls, plant.n_measurements
    z = G.shape[1] - p
    w = G.shape[2] - m
    order = len(K) - m
    seen = np.zeros((len(G), p + order, m + order), complex)
    seen[:, :p, :m] = G[:, z:, w:]
    seen[:, p:, m:] = np.eye(order)
    balance = K @ seen
    balance[:, :m, :m] += np.eye(m)
    balance[:, m:, m:] -= np.multiply.outer(points, np.eye(order))
    inverse = np.linalg.inv(balance)
    unknowns = -inverse @ K[:, :p] @ G[:, z:, :w]
    T21 = seen @ unknowns
    T21[:, :p] += G[:, z:, :w]
    return Closure(G[:, :z, :w] + G[:, :z, w:] @ unknowns[:, :m], G[:, :z, w:] @ inverse[:, :m], T21, balance)


def reduced_plant(plant: Plant, model: Surrogate, tolerance: float) -> Plant:
    """The plant's surrogate as a small dense plant."""
    return with_matrices(plant, *model.reduced(tolerance))


class SparseLoop(SparseSystem):
    """A plant closed by a gain of any order. The feedback never enters a sparse matrix."""

    def __init__(self, plant: Plant, model: Surrogate, K: Array) -> None:
        super().__init__(model)
        self._plant = plant
        self._K = K
        self._order = len(K) - plant.n_controls

    @property
    def loop(self) -> Loop:
        """The surrogate's loop. It has the plant's unstable modes, whether the gain reaches them or not."""
        return Loop(
            realization_of(augment(reduced_plant(self._plant, self.model, TRUNCATION), self._order)), self._K
        )

    @property
    def stable(self) -> bool:
        """Whether the loop is stable on a surrogate that has settled under this gain."""
        if not self.loop.defined:
            return False
        self.model.refine(self._distance, 1e-3)
        eigenvalues = eigenvalues_of(self.loop.F)
        return self.domain.margin(eigenvalues) > 0 and not self.model.pencil.is_unstable(eigenvalues).any()

    def closure(self, frequencies: Array, G: Array) -> Closure:
        """Close the open loop's responses G at these frequencies."""
        return close(self._plant, self._K, self.domain.boundary(frequencies), G)

    def response(self, frequencies: Array, G: Array) -> Array:
        return self.closure(frequencies, G).T

    @property
    def _size(self) -> int:
        return self.model.pencil.size + self._order

    def _invert(self, s: complex) -> tuple[complex, Callable[[Array], Array]]:
        """The loop's inverter at s, or a little further out if s is a pole of the plant alone."""
        pencil = self.model.pencil
        generic = np.cos(np.arange(self._size) ** 2.0) + 0j
        for distance in AWAY_FROM_POLES:
            moved = s + distance * pencil.fastest * self.domain.outward(s).item()
            point, apply = self._corrected(moved)
            uncorrected = pencil.resolvent(moved)(pencil.E @ generic[: pencil.size])
            if np.linalg.norm(uncorrected) < MAX_CANCELLATION * np.linalg.norm(apply(generic)):
                break
        return point, apply

    def _corrected(self, s: complex) -> tuple[complex, Callable[[Array], Array]]:
        """The open loop's factorization, and a correction of the controller's rank."""
        full = self.model.full
        m, p = self._plant.D.T.shape
        n = self.model.pencil.size
        resolvent = full.pencil.resolvent(s)
        C = full.C[-p:]
        through = resolvent(full.B[:, -m:])
        inverse = np.linalg.inv(
            close(self._plant, self._K, [resolvent.s], (C @ through + full.D[-p:, -m:])[None]).balance[0]
        )

        def apply(state: Array) -> Array:
            free = resolvent(full.pencil.E @ state[:n])
            unknowns = -inverse @ (self._K[:, :p] @ (C @ free) + np.concatenate([np.zeros(m), state[n:]]))
            return np.concatenate([free + through @ unknowns[:m], unknowns[m:]])

        return resolvent.s, apply

    def _matrices(self) -> tuple[Array, Array, Array, Array]:
        loop = self.loop
        return loop.F, loop.B1, loop.C1, loop.clean_D11

    def _unstable_poles(self) -> Array:
        return self.loop.eigenvalues

    def _distance(self, frequencies: Array, G: Array, other: Array, weights: Array | float = 1.0) -> Array:
        """The relative distance between the closed loops of two responses.

        Their characteristic determinants, on which stability rests, must agree too, to three digits fewer.
        """
        ours = self.closure(frequencies, G)
        theirs = self.closure(frequencies, other)
        drift = abs(np.linalg.det(np.linalg.solve(ours.balance, theirs.balance)) - 1)
        return np.maximum(
            relative_distance(ours.T, theirs.T, weights), np.where(drift > 0.1, drift, 1e-3 * drift)
        )

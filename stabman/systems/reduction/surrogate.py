"""A reduced model that interpolates a large sparse system, and grows until it stops changing."""

import math
from collections.abc import Callable

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...errors import StabmanError
from ...linalg.dense import add_to_diagonal
from ...linalg.sparse.projection import Projection
from ...linalg.sparse.rightmost import confirmed_modes, open_inverter, search
from ...linalg.splitting import split
from ..grids import sweep
from ..response import Response
from ..sampled import Sampled
from .balanced import Reducer

#: The frequencies in a decade at which a surrogate is compared with the one before.
PER_DECADE = 15
#: A function of frequencies and two stacks of responses, which gives their relative distance at each
#: frequency.
Distance = Callable[[Array, Array, Array], Array]

MAX_STATES = 1600
#: How many unstable Ritz values of each search go to ARPACK.
MAX_CANDIDATES = 12


class _Modes:
    """The projected system as it stands, in modal form."""

    def __init__(self, full: Sampled, projection: Projection, shift: float) -> None:
        self._full = full
        self.shift = shift
        self.C = projection.coordinates(full.C.T).T
        self.T, self.B = projection.inverted(shift, projection.coordinates(full.B))
        self._values, vectors = np.linalg.eig(self.T)
        self._left = self.C @ vectors
        self._right = np.linalg.solve(vectors, self.B)
        poles = projection.poles(shift, self._values)
        finite = np.isfinite(poles)
        self.poles = poles[finite].astype(complex)
        #: The size of each finite pole's residue.
        self.residues = (np.linalg.norm(self._left, axis=0) * np.linalg.norm(self._right, axis=1))[
            finite
        ] / abs(self._values[finite])

    def response(self, frequencies: Array) -> Array:
        weights = 1 / (1 + np.outer(self._full.domain.boundary(frequencies) - self.shift, self._values))
        residues = (self._left.T[:, :, None] * self._right[:, None, :]).reshape(
            len(self._values), self._full.D.size
        )
        return (weights @ residues).reshape(len(frequencies), *self._full.D.shape) + self._full.D


class Surrogate:
    """The projection onto the responses at some frequencies, which matches G and its slope at each."""

    def __init__(self, full: Sampled) -> None:
        self.full = full
        self.pencil = full.pencil
        self.domain = full.domain
        self._projection = Projection(full.pencil)
        self._frequencies = [0.0]
        self._reducer: Reducer | None = None
        self._vouched: Array | None = None
        self._compared: tuple[Array, Array, Array] | None = None
        if (full.feedthrough != full.D).any():  # the algebraic directions, so that they separate cleanly
            self._projection.extend(full.states(full.far_point))
        self._projection.extend(full.states(full.point(0.0)))
        self._projection.extend(
            self.pencil.resolvent(full.point(0.0))(self.pencil.E @ full.states(full.point(0.0)))
        )
        highest = math.pi if self.domain.discrete else self.pencil.fastest
        rates = abs(
            self.domain.as_continuous(_Modes(full, self._projection, self._shift(1e-3 * highest)).poles)
        )
        self._slowest = float(rates[rates > 1e-11 * highest].min(initial=highest / 10))
        self._highest = highest
        self._modes = self._project()
        ladder = np.geomspace(3 * self._slowest, highest, 2 + int(np.log10(highest / self._slowest) / 1.5))
        self.learn(*ladder)

    def learn(self, *frequencies: float) -> bool:
        """Interpolate at these frequencies too. False if all are among ours already."""
        new = [
            float(w)
            for w in frequencies
            if w < math.inf and not np.isclose(w, self._frequencies, rtol=1e-7, atol=0).any()
        ]
        for frequency in new:
            self._projection.extend(self.full.states(self.full.point(frequency)))
            self._frequencies.append(frequency)
        if new:
            self._previous = self._modes
            self._modes = self._project()
            self._reducer = None
            self._compared = None
        return bool(new)

    def refine(self, distance: Distance, tolerance: float) -> None:
        """Add frequencies where the last two models differ most, until they agree to the tolerance."""
        while True:
            if self._compared is None:
                grid = self._grid()
                self._compared = grid, self._modes.response(grid), self._previous.response(grid)
            grid = self._compared[0]
            errors = distance(*self._compared)
            if errors.max() <= tolerance:
                return
            # The newer model is exact at its samples, and good as far around them as the next pole is.
            reach = abs(self.domain.boundary(grid)[:, None] - self._modes.poles).min(axis=1, initial=math.inf)
            apart = abs(grid[:, None] - self._frequencies).min(axis=1)
            scores = errors * np.minimum(apart / (reach + 1e-300), 1.0) ** 4
            picks: list[float] = []
            while len(picks) < 1 + len(self._frequencies) // 6 and scores.max() > (
                tolerance if picks else 0.0
            ):
                k = scores.argmax()
                picks.append(grid[k])
                scores[abs(grid - grid[k]) <= 2 * reach[k]] = 0
            if len(self._projection.A) > MAX_STATES or not self.learn(*picks):
                raise StabmanError(
                    f"the reduced model has not settled at "
                    f"{len(self._projection.A)} states (it still changes by "
                    f"{errors.max():.1e}); the system has too many resonances "
                    f"for the sparse methods, so reduce it first"
                )

    @lazy
    def unstable_modes(self) -> Array:
        """The system's unstable eigenvalues, one of each pair. The model is made to have them exactly."""
        if self.pencil.is_dissipative:
            return np.zeros(0, complex)
        self.refine(self.open_distance, 1e-4)
        modes = self._modes
        seen = self.pencil.is_unstable(modes.poles) & (modes.poles.imag >= 0)
        gains = modes.residues[seen] / (abs(self.domain.growth(modes.poles[seen])) + 1e-300)
        count = max(MAX_CANDIDATES, int((gains > 1e-3 * gains.max(initial=0.0)).sum()))
        candidates = [
            *modes.poles[seen][np.argsort(-gains)][:count],
            *search(self.pencil, self._slowest)[:MAX_CANDIDATES],
        ]
        values, vectors = confirmed_modes(
            open_inverter(self.pencil), self.pencil.size, self.domain, candidates, 0.0
        )
        unstable = self.pencil.is_unstable(values)
        if unstable.any():
            self._projection.extend(vectors[:, unstable])
            self._modes = self._project()
            self._reducer = None
            self._compared = None
        values = values[unstable]
        return values[~np.tril(np.isclose(values[:, None], values, rtol=1e-8, atol=0), -1).any(axis=1)]

    def reduced(self, tolerance: float) -> tuple[Array, Array, Array, Array]:
        """The matrices ``(A, B, C, D)`` of a reduced model that keeps every unstable mode.

        The stable part is truncated where its relative Hankel singular values fall below `tolerance`.
        """
        unstable = self.unstable_modes
        if self._reducer is None:
            modes = self._modes

            def genuine(values: Array) -> Array:
                """Which unstable poles of the model are the system's.

                Projection makes spurious ones, whose residues vanish as it converges.
                """
                poles = self._projection.poles(modes.shift, values)
                finite = np.isfinite(poles)
                poles = np.where(finite, poles.real + 1j * abs(poles.imag), 0.0)
                near = abs(poles[:, None] - unstable) <= 1e-5 * abs(unstable) + 1e-8 * self.pencil.fastest
                return finite & (near.any(axis=1) | ~self.pencil.is_unstable(poles))

            T, B, C = split(modes.T, modes.B, modes.C, genuine)[0]
            inverse = np.linalg.inv(T)
            self._reducer = Reducer(add_to_diagonal(-inverse, modes.shift), inverse @ B, C, self.domain)
        return *self._reducer.truncated(tolerance), self.full.feedthrough

    def require_faithful(self, tolerance: float) -> None:
        """Raise if `reduced` has lost more than it should on the way from the projection."""
        reduced = self.reduced(tolerance)
        if self._vouched is not reduced[0]:
            A, B, C, D = reduced
            grid = np.array(self._frequencies[1:])
            if len(A):
                kept = Response(A, B, C, D, self.domain).matrices(grid)
            else:
                kept = D + 0j * grid[:, None, None]
            error = self.open_distance(grid, self._modes.response(grid), kept).max()
            if error > 1e-3:
                raise StabmanError(
                    f"the system's algebraic part could not be told from "
                    f"its fast modes (the reduced model is off by "
                    f"{error:.1e}); scale its variables and equations "
                    f"more evenly, or eliminate the algebraic ones"
                )
            self._vouched = A

    def open_distance(self, frequencies: Array, G: Array, other: Array) -> Array:
        """The `Distance` between the responses themselves, with all ports on an equal footing."""
        units = np.outer(np.linalg.norm(self.full.C, axis=1), np.linalg.norm(self.full.B, axis=0)) + 1e-300
        return relative_distance((G - self.full.D) / units, (other - self.full.D) / units)

    def _project(self) -> _Modes:
        return _Modes(self.full, self._projection, self._shift(math.sqrt(self._slowest * self._highest)))

    def _shift(self, rate: float) -> float:
        """A real point that is unlikely to be a pole."""
        return 1 + 0.7310585 * rate if self.domain.discrete else 0.7310585 * rate

    def _grid(self) -> Array:
        top = math.pi if self.domain.discrete else 3 * self._highest
        poles = self.domain.as_continuous(self._modes.poles)
        resonances = poles.imag[
            (poles.imag > 3 * abs(poles.real)) & (poles.imag < top) & (abs(poles.real) > 1e-9 * abs(poles))
        ]
        if self.domain.discrete:  # fast modes gather near -1 under the trapezoidal rule
            resonances = np.append(resonances, math.pi - np.geomspace(1e-5, 1, 40))
        return sweep(self._slowest / 10, top, PER_DECADE, resonances)


def relative_distance(G: Array, other: Array, weights: Array | float = 1.0) -> Array:
    """The differences against the response's upper range, which a pole on the boundary must not set."""
    sizes, errors = (np.linalg.norm(X, axis=(1, 2)) * weights for X in (G, G - other))
    return errors / (np.maximum(sizes, min(sizes.max(), 30 * np.quantile(sizes, 0.85))) + 1e-300)

"""A plant as the dense methods see it: E = I, and every block an array."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ..caching import lazy
from ..checks import Array
from ..linalg.dense import add_to_diagonal, norm
from ..linalg.domain import Domain
from ..linalg.spectrum import eigenvalues_of
from .units import fitted_units


@dataclass(frozen=True, eq=False)
class Realization:
    """The blocks of a plant. A missing w or z channel has blocks of size zero."""

    A: Array
    B: Array
    C: Array
    D: Array
    B1: Array
    C1: Array
    D11: Array
    D12: Array
    D21: Array
    domain: Domain
    #: How many of the last states are a controller's.
    order: int = 0

    @lazy
    def has_feedthrough(self) -> bool:
        """Whether u reaches y directly."""
        return bool(self.D.any())

    @lazy
    def has_sensor_noise(self) -> bool:
        """Whether w reaches y directly."""
        return bool(self.D21.any())

    @lazy
    def may_pass_w(self) -> bool:
        """Whether w reaches z directly under some gain."""
        return bool(self.D11.any() or (self.has_sensor_noise and self.D12.any()))

    @lazy
    def measures_state(self) -> bool:
        """Whether C is the identity, so that products with it can be skipped."""
        n = len(self.A)
        return (
            self.C.shape == (n, n) and np.count_nonzero(self.C) == n and bool((self.C.diagonal() == 1).all())
        )

    @lazy
    def speed(self) -> float:
        """The size of a typical eigenvalue, if the states are balanced; 1 in discrete time."""
        return 1.0 if self.domain.discrete else norm(self.A) / len(self.A) ** 0.5 or 1.0

    @lazy
    def input_units(self) -> Array:
        """How much of each input moves a unit state at the plant's speed."""
        return self.speed * _reciprocal(np.linalg.norm(self.B, axis=0))

    @lazy
    def output_units(self) -> Array:
        """The factor that gives each measurement of a unit state the size 1."""
        return _reciprocal(np.linalg.norm(self.C, axis=1))

    def joint(self) -> tuple[Array, Array, Array]:
        """B, C and D from ``(w, u)`` to ``(z, y)``."""
        return (
            np.hstack([self.B1, self.B]),
            np.vstack([self.C1, self.C]),
            np.block([[self.D11, self.D12], [self.D21, self.D]]),
        )

    def augmented(self, order: int) -> "Realization":
        """The plant whose static gains are this plant's controllers with `order` states."""

        def grown(X: Array, rows: int, columns: int, corner: float = 0.0) -> Array:
            result = np.zeros((X.shape[0] + rows * order, X.shape[1] + columns * order))
            result[: X.shape[0], : X.shape[1]] = X
            np.fill_diagonal(result[X.shape[0] :, X.shape[1] :], corner)
            return result

        states = grown(self.A, 1, 1), grown(self.B, 1, 1, -1), grown(self.C, 1, 1, 1), grown(self.D, 1, 1)
        channels = (
            grown(self.B1, 1, 0),
            grown(self.C1, 0, 1),
            self.D11,
            grown(self.D12, 0, 1),
            grown(self.D21, 1, 0),
        )
        return Realization(*states, *channels, self.domain, self.order + order)

    def state_feedback(self) -> "Realization":
        """A copy of the plant that measures its whole state, without noise."""
        n, m = self.B.shape
        w = self.B1.shape[1]
        return replace(self, C=np.eye(n), D=np.zeros((n, m)), D21=np.zeros((n, w)))

    def shifted(self, shift: float) -> "Realization":
        """The plant whose loops are stable when ours have a growth below `shift`."""
        A, B = self.domain.shifted(self.A, self.B, shift)
        return replace(self, A=A, B=B)

    def balanced(self) -> "Realization":
        """A copy with its states scaled by powers of two, so that the matrices are evenly sized."""
        return self._in_units(state_scale(self.A, self.B, self.C))

    @lazy
    def natural_scale(self) -> Array:
        """Units of the states that balance the plant alike, in whatever units its signals and time are."""
        n, m = self.B.shape
        z, w = self.D11.shape
        p = len(self.C)
        B, C, D = self.joint()
        nodes = np.concatenate([np.arange(n), np.full(z, n), n + 2 + m + np.arange(p)])
        sources = np.concatenate([np.arange(n), np.full(w, n + 1), n + 2 + np.arange(m)])
        scale = fitted_units(np.block([[self.A, B], [C, D]]), nodes, sources, n, not self.domain.discrete)[:n]
        for _ in range(2):  # a tiny entry pulls the fit aside, and norms pull it back
            plant = self._in_units(scale)
            inputs = plant.input_units / plant.speed
            outputs = plant.output_units[:, None]
            scale = scale * state_scale(plant.A / plant.speed, plant.B * inputs, outputs * plant.C)
        return scale

    @lazy
    def natural(self) -> "Realization":
        """The plant in `natural_scale`. Its `speed` and the units of its ports follow the user's units."""
        return self._in_units(self.natural_scale)

    def _in_units(self, scale: Array) -> "Realization":
        down = scale[:, None]
        return replace(
            self,
            A=self.A * scale / down,
            B=self.B / down,
            B1=self.B1 / down,
            C=self.C * scale,
            C1=self.C1 * scale,
        )

    @lazy
    def poles(self) -> Array:
        """The eigenvalues of A."""
        return eigenvalues_of(self.A)


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, sizes.max() or 1.0)


def state_scale(A: Array, B: Array, C: Array) -> Array:
    """Powers of two that balance the states of ``(A, B, C)``; inputs and outputs count as one more node."""
    n = len(A)
    graph = np.zeros((n + 1, n + 1))
    graph[:n, :n] = add_to_diagonal(A, -A.diagonal())
    graph[:n, n] = np.linalg.norm(B, axis=1)
    graph[n, :n] = np.linalg.norm(C, axis=0)
    if n and norm(A):  # the loop gain through that node is arbitrary, so make it comparable with A
        size = norm(lapack.dgebal(A, scale=1, permute=0)[0]) / n
        loop = float(graph[:n, n] @ graph[n, :n]) or norm(B) * norm(C)
        graph[n, :n] *= size * size / loop if loop else 1.0
    scale = lapack.dgebal(graph, scale=1, permute=0)[3][:n]
    return scale / 2 ** np.round(np.log2(scale).mean()) if n else scale

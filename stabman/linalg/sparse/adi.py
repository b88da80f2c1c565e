"""The low-rank ADI iteration: blocks of probes whose states sum to the Gramian of a large stable system.

In both time domains one step of ``E x' = F x`` takes the residual W, which begins as ``E x0``, to::

    V = inv(M) W,      Y += weight V V',      W = carried W + T V

In continuous time ``M = F - p E``, ``T = 2 p E``, and the weight is ``2 p`` for a shift p. In discrete time
those are the steps of the Cayley transform ``(F - E, F + E)``, and the shift 1 is a plain rollout. No step
shrinks W along the left eigenvector of an unstable mode, so a residual that decays also tests stability.
"""

import math
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse

from ...caching import RecentCache
from ...checks import Array, Sparse
from .factors import Solves
from .lanes import LaneMatrix, Precision, block_like, squared_norm
from .solvers import Factoring, ShiftSolvers

#: The shifts are the powers of this number, so that a factorization serves many steps.
RATIO = 3.0
#: The maximum number of factorizations that are kept.
MAX_SHIFTS = 16
#: Fewer are kept if they would have more rows than this in all, to bound their memory.
MAX_ROWS = 2_000_000
#: The number of steps over which progress is judged.
WINDOW = 4
#: A new shift is considered if the squared residual keeps more than this fraction over `WINDOW` steps.
POOR = 0.25
#: The shift is off if a quarter of the residual's relative change over two steps is below this. That measure
#: is 1/2 for a lightly damped mode at the shift's frequency, and 0.3 for one `RATIO` times slower or faster.
OFF = 0.3
#: The maximum number of powers of `RATIO` by which the shift moves at once.
LONGEST_JUMP = 2
#: A mode that is slower than this fraction of a system's typical rate cannot be told from a marginal one.
SLOWEST = 1e-11
LARGEST_EXPONENT = 700.0


class Multiplies(Protocol):
    """A matrix that acts on blocks, as `LaneMatrix` does."""

    @property
    def T(self) -> "Multiplies": ...

    def times(self, X: Array, base: Array | None = None, out: Array | None = None) -> Array: ...


class Ignored(NamedTuple):
    """Orthonormal bases of the modes that are set aside.

    They are projected out of each state and residual.
    """

    states: Array
    residuals: Array


class Stage(NamedTuple):
    """The matrices of one ADI step, in the notation of the module's docstring."""

    factors: Solves
    weight: float
    carried: bool
    T: Multiplies
    #: The multiples of F in the rows of M and of T that belong to differential equations.
    in_solve: float = 1.0
    in_step: float = 0.0
    ignored: Ignored | None = None


class Scheme(ABC):
    """The ADI steps of one system. Shifts are numbered by their level: level k has the shift ``ratio**k``."""

    ratio = RATIO
    lowest_level = -math.inf
    ignored: Ignored | None = None
    #: If some shifts cost far more than others, this chooses among them.
    solvers: ShiftSolvers | None = None

    def __init__(self, states: int) -> None:
        self._stages = RecentCache[Stage](kept_factors(states))
        self._lock = threading.Lock()  # threads that want one shift wait for one factorization

    def stage(self, level: int) -> Stage:
        """The step of a level.

        Raises `Singular` if its shift is an eigenvalue, which is then an unstable one.
        """
        with self._lock:
            return self._stages.get(level, lambda: self._new_stage(level)._replace(ignored=self.ignored))

    def affordable(self, level: int, steps: int = 0) -> int:
        """The level to use when `level` is wanted.

        `steps` counts the steps taken; see `ShiftSolvers.affordable`.
        """
        with self._lock:
            return level if self.solvers is None else self.solvers.affordable(level, steps)

    def started(self, W: Array) -> Array:
        """Project the modes that are set aside out of a first residual, in place, and return it."""
        return W if self.ignored is None else project_out(self.ignored.residuals, W)

    @abstractmethod
    def _new_stage(self, level: int) -> Stage: ...

    @abstractmethod
    def duration(self, stage: Stage, V: Array, size: float) -> float:
        """The length of time that a step corresponds to, given its V and the mean squared residual `size`."""

    @abstractmethod
    def growth(self, before: float, after: float, duration: float) -> float:
        """``Re s`` or ``|z| - 1`` of a mode whose squared residual changes like this in that time."""


class Shifted(Scheme):
    """The ADI iteration in continuous time. `stage_at` gives the step of a shift."""

    def __init__(self, states: int, stage_at: Callable[[float], Stage], ratio: float = RATIO) -> None:
        super().__init__(states)
        self.ratio = ratio
        self._stage_at = stage_at

    def _new_stage(self, level: int) -> Stage:
        return self._stage_at(self.ratio**level)

    def duration(self, stage: Stage, V: Array, size: float) -> float:
        # The squared residual changes by 4 p Re(s) |E V|^2, and T V is 2 p E V.
        return squared_norm(stage.T.times(V)) / stage.weight / size

    def growth(self, before: float, after: float, duration: float) -> float:
        return math.log(after / before) / (2 * duration)


def continuous_scheme(F: Sparse, E: Sparse, precision: Precision, factoring: Factoring) -> Shifted:
    """The ADI iteration of ``E x' = F x``."""
    solvers = ShiftSolvers(lambda level: F - RATIO**level * E, precision, factoring, RATIO, math.inf)

    def stage_at(p: float) -> Stage:
        return Stage(solvers.solver(level_of(p)), 2 * p, True, LaneMatrix(2 * p * E, precision))

    scheme = Shifted(F.shape[0], stage_at)
    scheme.solvers = solvers
    return scheme


class Rollout(Scheme):
    """The ADI steps of ``E x+ = F x``. A zero row of E makes that row of F an algebraic equation."""

    solvers: ShiftSolvers

    def __init__(self, F: Sparse, E: Sparse, precision: Precision, factoring: Factoring) -> None:
        super().__init__(F.shape[0])
        algebraic = scipy.sparse.diags_array(algebraic_rows(E).astype(float)) @ F
        self._F = F - algebraic
        self._E = E
        self._precision = precision
        self._matrix_at = partial(_cayley_matrix, self._F, E, algebraic)
        self.solvers = ShiftSolvers(self._matrix_at, precision, factoring, RATIO, 0)

    def _new_stage(self, level: int) -> Stage:
        F, E, precision = self._F, self._E, self._precision
        if level:
            p = self.ratio**level
            T = LaneMatrix(2 * p * (F + E), precision)
            return Stage(self.solvers.solver(level), 4 * p, True, T, 1 - p, 2 * p)
        M = self._matrix_at(0)
        is_diagonal = M.count_nonzero() == np.count_nonzero(M.diagonal()) == M.shape[0]
        solves = _Diagonal(M.diagonal(), precision) if is_diagonal else self.solvers.solver(0)
        return Stage(solves, 1.0, False, LaneMatrix(F, precision), 0.0, 1.0)

    def duration(self, stage: Stage, V: Array, size: float) -> float:
        return stage.weight * squared_norm(self._E @ V) / size if stage.carried else 1.0

    def growth(self, before: float, after: float, duration: float) -> float:
        return math.expm1(min(math.log(after / before) / (2 * duration), LARGEST_EXPONENT))


def _cayley_matrix(F: Sparse, E: Sparse, algebraic: Sparse, level: int) -> Sparse:
    """The matrix that a discrete step solves with. Level 0 is the plain rollout."""
    p = RATIO**level
    return ((1 - p) * F - (1 + p) * E if level else E) + algebraic


class _Diagonal:
    def __init__(self, diagonal: Array, precision: Precision) -> None:
        self._inverse = (1 / diagonal).astype(precision)[:, None]

    def solve(self, B: Array, out: Array | None = None, *, transpose: bool = False) -> Array:
        return np.multiply(self._inverse, B, out=out)


def kept_factors(states: int) -> int:
    """How many factorizations of a system are kept."""
    return min(max(MAX_ROWS // states, 2), MAX_SHIFTS)


def algebraic_rows(E: Sparse) -> Array:
    """A mask of the rows of E that are zero, which are the algebraic equations."""
    return abs(E).sum(axis=1) == 0


def level_of(rate: float, ratio: float = RATIO) -> int:
    """The level whose shift ``ratio**level`` is nearest to a rate."""
    return round(math.log(rate, ratio))


class AdiIteration:
    """The ADI iteration of one block of probes.

    It adapts its shift to the modes that remain in the residual.
    """

    def __init__(self, scheme: Scheme, W: Array, level: int) -> None:
        self._scheme = scheme
        self._level = scheme.affordable(level)
        #: The latest residuals, the newest last. The first is overwritten by the next.
        self._residuals = [block_like(W), block_like(W), scheme.started(W)]
        self._steps_at_level = 0
        #: Whether the modes that are left are too slow to be told from marginal ones.
        self.is_stuck = False
        #: The level of each step so far, and the squared residual before the first and after each.
        self.levels: list[int] = []
        self.sizes = [squared_norm(W)]

    @property
    def W(self) -> Array:
        """The present residual. A later step overwrites it."""
        return self._residuals[-1]

    @property
    def usual_level(self) -> int:
        """The level that was used most often. It is a good first level for a similar system."""
        return Counter(self.levels or [self._level]).most_common(1)[0][0]

    def step(self, out: Array | None = None) -> tuple[Stage, Array]:
        """Take one step, and return its stage and its states V."""
        if self._is_time_to_choose:
            self._choose_level()
        stage = self._scheme.stage(self._level)
        V, following = advanced(stage, self.W, out, self._residuals[0])
        self._residuals = [*self._residuals[1:], following]
        self._steps_at_level += 1
        self.levels.append(self._level)
        self.sizes.append(squared_norm(following))
        return stage, V

    @property
    def _is_time_to_choose(self) -> bool:
        """Whether to reconsider the shift now.

        The longer a shift has been kept, the more seldom that is done.
        """
        has_moved = self._steps_at_level < len(
            self.levels
        )  # a shift that has moved shows a wide spectrum, so it will soon move again
        if self._steps_at_level < (2 if has_moved else WINDOW):
            return False
        return self._steps_at_level.bit_count() == 1 or not self._steps_at_level % (8 * WINDOW)

    def _choose_level(self) -> None:
        """Move the shift towards the remaining modes, if it damps them poorly.

        A step multiplies the mode s by ``(s + p)/(s - p)``, which is nearly 1 for a fast mode and -1 for a
        slow one.
        """
        steps = min(self._steps_at_level, WINDOW)
        if not POOR ** (steps / WINDOW) * self.sizes[-1 - steps] < self.sizes[-1] < math.inf:
            return
        first, second, third = self._residuals
        change = math.sqrt(squared_norm(third - first) / self.sizes[-3]) / 4
        if not change < OFF:
            return
        jump = min(max(level_of(1 / max(change, 1e-30), self._scheme.ratio), 1), LONGEST_JUMP)
        # A rollout has the other sign.
        is_fast = (np.vdot(second, third) > 0) == self._scheme.stage(self._level).carried
        self.is_stuck = not is_fast and self._level <= self._scheme.lowest_level
        if self.is_stuck:
            return
        level = self._scheme.affordable(self._level + (jump if is_fast else -jump), len(self.levels))
        if level != self._level:
            self._level = level
            self._steps_at_level = 0

    def growth(self) -> float:
        """Estimate the spectral abscissa, or the radius less one, from the decay over the later steps.

        The least stable mode may grow faster than the estimate. This takes one more step.
        """
        before = self.sizes[-1]
        stage, V = self.step()
        if not 0 < min(before, self.sizes[-1]) <= self.sizes[-1] < math.inf:
            return math.inf if self.sizes[-1] else -math.inf
        duration = self._scheme.duration(stage, V, (before + self.sizes[-1]) / 2)
        # Steps under an earlier shift had another duration.
        later = min(len(self.sizes) // 2, self._steps_at_level)
        return self._scheme.growth(self.sizes[-1 - later], self.sizes[-1], later * duration)


def advanced(stage: Stage, W: Array, V: Array | None = None, out: Array | None = None) -> tuple[Array, Array]:
    """Apply one ADI step to the residual W. Returns V and the next residual, in `V` and `out` if given."""
    V = stage.factors.solve(W, V)
    if stage.ignored is not None:
        project_out(stage.ignored.states, V)
    following = stage.T.times(V, W if stage.carried else None, out)
    return V, following if stage.ignored is None else project_out(stage.ignored.residuals, following)


def project_out(basis: Array, X: Array) -> Array:
    """Remove from a contiguous block X its part along the orthonormal columns of `basis`, in place."""
    if basis.size:
        gemm = scipy.linalg.get_blas_funcs("gemm", (X,))
        gemm(-1.0, X.T @ basis, basis.T, 1.0, X.T, overwrite_c=True)
    return X

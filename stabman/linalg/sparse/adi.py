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
#: How many factorizations are kept, unless they would then have more rows than the second number.
MAX_SHIFTS = 16
MAX_ROWS = 2_000_000
#: Progress is judged over so many steps.
WINDOW = 4
#: Another shift is thought of if the squared residual has kept more than this share in them.
POOR = 0.25
#: The shift is off if two steps change the residual by less than four times this share. A lightly damped mode
#: at the shift's own frequency has 1/2, and one that is `RATIO` times slower or faster has 0.3.
OFF = 0.3
#: The most powers of `RATIO` by which the shift moves at once.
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
    """Orthonormal bases of what is projected out of the states and the residuals, to set modes aside."""

    states: Array
    residuals: Array


class Stage(NamedTuple):
    """The matrices of one step."""

    factors: Solves
    weight: float
    carried: bool
    T: Multiplies
    #: The multiples of F in the rows of M and of T that belong to differential equations.
    in_solve: float = 1.0
    in_step: float = 0.0
    ignored: Ignored | None = None


class Scheme(ABC):
    """The steps of one system. The level of a step is the power of `ratio` that is its shift."""

    ratio = RATIO
    lowest_level = -math.inf
    ignored: Ignored | None = None
    #: If some shifts cost far more than others, this chooses among them.
    solvers: ShiftSolvers | None = None

    def __init__(self, states: int) -> None:
        self._stages = RecentCache[Stage](kept_factors(states))
        self._lock = threading.Lock()  # threads that want one shift wait for one factorization

    def stage(self, level: int) -> Stage:
        """It raises `Singular` if the shift is an eigenvalue, which is then an unstable one."""
        with self._lock:
            return self._stages.get(level, lambda: self._new_stage(level)._replace(ignored=self.ignored))

    def affordable(self, level: int, steps: int = 0) -> int:
        """The level to use in place of a wanted one, after so many steps."""
        with self._lock:
            return level if self.solvers is None else self.solvers.affordable(level, steps)

    def started(self, W: Array) -> Array:
        """A first residual, without the modes that are set aside. It is changed in place."""
        return W if self.ignored is None else project_out(self.ignored.residuals, W)

    @abstractmethod
    def _new_stage(self, level: int) -> Stage: ...

    @abstractmethod
    def duration(self, stage: Stage, V: Array, size: float) -> float:
        """The time that a step stands for, by its V and the squared residual around it."""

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
    """``E x+ = F x``. Where a row of E is zero, that of F is an equation for the present state."""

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
    """Which rows are zero."""
    return abs(E).sum(axis=1) == 0


def level_of(rate: float, ratio: float = RATIO) -> int:
    """That of the shift which is nearest to a rate."""
    return round(math.log(rate, ratio))


class AdiIteration:
    """One block of probes on its way. It chooses the shifts by what is left of them."""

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
        """The residual. A later step overwrites it."""
        return self._residuals[-1]

    @property
    def usual_level(self) -> int:
        """The one that has served most, and so a good first one for a like system."""
        return Counter(self.levels or [self._level]).most_common(1)[0][0]

    def step(self, out: Array | None = None) -> tuple[Stage, Array]:
        """The stage that it takes, and V."""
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
        """A shift that has been kept before is looked at ever more seldom."""
        has_moved = self._steps_at_level < len(
            self.levels
        )  # the spectrum is then wide, and it soon moves again
        if self._steps_at_level < (2 if has_moved else WINDOW):
            return False
        return self._steps_at_level.bit_count() == 1 or not self._steps_at_level % (8 * WINDOW)

    def _choose_level(self) -> None:
        """A step multiplies a mode by ``(s + p)/(s - p)``: nearly 1 if it is fast, and -1 if it is slow."""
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
        """That of the modes which are left, from the later steps. The least stable one may grow faster.

        It takes one more step.
        """
        before = self.sizes[-1]
        stage, V = self.step()
        if not 0 < min(before, self.sizes[-1]) <= self.sizes[-1] < math.inf:
            return math.inf if self.sizes[-1] else -math.inf
        duration = self._scheme.duration(stage, V, (before + self.sizes[-1]) / 2)
        later = min(len(self.sizes) // 2, self._steps_at_level)  # those of another shift took another time
        return self._scheme.growth(self.sizes[-1 - later], self.sizes[-1], later * duration)


def advanced(stage: Stage, W: Array, V: Array | None = None, out: Array | None = None) -> tuple[Array, Array]:
    """V and the next residual, in these arrays if they are given."""
    V = stage.factors.solve(W, V)
    if stage.ignored is not None:
        project_out(stage.ignored.states, V)
    following = stage.T.times(V, W if stage.carried else None, out)
    return V, following if stage.ignored is None else project_out(stage.ignored.residuals, following)


def project_out(basis: Array, X: Array) -> Array:
    """A contiguous block without its part along some orthonormal columns, in place."""
    if basis.size:
        gemm = scipy.linalg.get_blas_funcs("gemm", (X,))
        gemm(-1.0, X.T @ basis, basis.T, 1.0, X.T, overwrite_c=True)
    return X

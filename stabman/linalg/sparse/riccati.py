"""The Riccati equation of a large sparse plant with few inputs, and a state weight ``C'C`` of low rank.

The value matrix is ``P = E' X E``, and X has nearly low rank. So the equation is projected onto the rational
Krylov space of ``(A', E', C')``, and solved there (Simoncini, Szyld and Monsalve, "On two numerical methods
for the solution of large-scale algebraic Riccati equations"). A discrete plant has the spaces of its Cayley
transform ``(A - E, A + E)``, which therefore gives its shifts and its stability test.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from ...caching import RecentCache
from ...checks import Array, Sparse
from ..dense import inner, norm
from ..domain import Domain
from ..equations.riccati import Riccati, regulator
from .adi import AdiIteration, Shifted, Stage, algebraic_rows, kept_factors, level_of
from .factors import Factors, Singular, sparse_lu
from .lanes import LaneMatrix, lane_blocks
from .pencil import MARGINAL, Pencil
from .projection import Projection
from .stability import RUNAWAY, Decay, decay_of, gaussian_probes, max_steps

#: The real shifts are the powers of this number, so that each factorization serves many solves.
RATIO = 9.0
#: The minimum number of shifts that a round adds to the Krylov space.
ROUND_SHIFTS = 6
#: A round adds at least this fraction of the shifts used so far.
ROUND_FRACTION = 0.2
#: The solution has converged when a round changes the value matrix and the gain by less than this fraction.
SETTLED = 2e-7
#: A Newton step that changes the gain by this fraction leaves an error of about its square.
LAST_NEWTON_STEP = 1e-5
#: While a round changes the solution by more than this fraction, the plant is tested for an uncontrollable
#: mode.
UNSETTLED = 0.1
#: The maximum dimension of the Krylov space.
MAX_COLUMNS = 1500
#: How often the space is given the modes that a failed stability test shows.
MAX_REPAIRS = 8
#: A repair adds the probes' singular directions down to this fraction of the largest singular value.
DOMINANT = 1e-3
#: The ADI iteration for a gain's cost ends once the squared residual has fallen to this fraction of its
#: start.
LEFT_OUT = 1e-14
#: A shift is at an unstable pole of the plant if its solves magnify a generic vector this much.
AT_A_POLE = 1e7
#: A shift at an unstable pole is moved away by this factor.
ASIDE = 1.07
#: An unstable mode is out of reach if its relative residual, and the inputs' effect on it, are below this.
UNREACHED = 1e-8


#: Callback ``(K, projected_cost) -> stop``, called after each round of the Krylov iteration.
Watch: TypeAlias = Callable[[Array, float], bool]


class LowRankRegulator(NamedTuple):
    """The state feedback ``u = -gain x``, its cost, and the result `decay` of its stability test."""

    gain: Array
    cost: float
    has_settled: bool
    decay: Decay


class _Solution(NamedTuple):
    gain: Array
    #: The matrix X of the module's docstring, in the basis of the Krylov space.
    core: Array


class _Updated:
    """The solver of ``M - left right'`` by Woodbury's formula, for a factored sparse M and thin sides."""

    def __init__(self, factors: Factors, left: Array, right: Array) -> None:
        self._factors = factors
        self._sides = left, right
        self._through: dict[bool, Array] = {}

    def solve(self, B: Array, out: Array | None = None, *, transpose: bool = False) -> Array:
        left, right = self._sides[::-1] if transpose else self._sides
        if transpose not in self._through:
            through = _solved(self._factors, left, transpose=transpose)
            self._through[transpose] = np.linalg.solve(
                (np.eye(left.shape[1]) - right.T @ through).T, through.T
            ).T
        X = self._factors.solve(B, out, transpose=transpose)
        X += self._through[transpose] @ (right.T @ X)
        return X


class _Product(NamedTuple):
    """``M - left right'``."""

    M: LaneMatrix
    left: Array
    right: Array

    @property
    def T(self) -> "_Product":
        return _Product(self.M.T, self.right, self.left)

    def times(self, X: Array, base: Array | None = None, out: Array | None = None) -> Array:
        out = self.M.times(X, base, out)
        out -= self.left @ (self.right.T @ X)
        return out


def _solved(factors: Factors, B: Array, *, transpose: bool = False) -> Array:
    """The solution for any number of right-hand sides."""
    return np.hstack([factors.solve(block, transpose=transpose) for block in lane_blocks(B)])[:, : B.shape[1]]


class LowRankRiccati:
    """The equation of the cost ``|C x|^2 + 2 x'Nu + u'Ru``.

    The covariance of ``E x0`` is ``sources sources'``.
    """

    def __init__(
        self,
        A: Sparse,
        E: Sparse,
        B: Array,
        weights: tuple[Array, Array, Array],
        sources: Sparse,
        domain: Domain,
    ) -> None:
        self._A = A
        self._E = E
        self._B = B
        self._C, self._R, self._N = weights
        self._domain = domain
        self._projection = Projection(Pencil(A, E, domain))
        # The transposed pencil, in continuous time.
        self._F, self._M = (
            scipy.sparse.csr_array(X.T) for X in ((A - E, A + E) if domain.discrete else (A, E))
        )
        if domain.discrete and (algebraic := algebraic_rows(E.T)).any():
            # An algebraic equation stays one. Transformed, it would be a mode that magnifies rounding.
            self._M = scipy.sparse.diags_array(1.0 - algebraic).tocsr() @ self._M
        self._factors = RecentCache[tuple[float, Factors]](kept_factors(A.shape[0]))
        self._shifts: list[complex] = []
        self._sources = sources
        #: The covariance of ``E x0`` in the basis.
        self._covariance = np.zeros((0, 0))

    def solve(self, random: np.random.Generator, deadline: float, watch: Watch) -> LowRankRegulator | None:
        """Solve the equation and test the gain's stability.

        None if the projected equation has no stabilizing solution.
        """
        fastest = self._projection.pencil.fastest
        ahead = np.hstack([self._C.T, self._N])
        found = None
        for _ in range(MAX_REPAIRS):
            solution, has_settled = self._settled(ahead, fastest, deadline, watch)
            if solution is None:
                return found
            decay = self.decay(solution.gain, random)
            found = LowRankRegulator(solution.gain, self._cost(solution), has_settled, decay)
            if decay.passed or not has_settled or not np.isfinite(decay.states).all():
                break
            # An unstable mode that the weight does not see is outside the space, and the probes have found
            # it.
            directions, sizes, _ = np.linalg.svd(decay.states, full_matrices=False)
            ahead = self._M @ directions[:, sizes > DOMINANT * sizes[0]]
            ahead = np.hstack([ahead, self._C.T])
        return found

    def _settled(
        self, ahead: Array, fastest: float, deadline: float, watch: Watch
    ) -> tuple[_Solution | None, bool]:
        """Grow the space from these right-hand sides until the solution stops changing."""
        self._shifts = []
        ahead = ahead[:, abs(ahead).any(axis=0)]
        shifts = [complex(RATIO ** (level_of(fastest, RATIO) - k)) for k in range(ROUND_SHIFTS // 2)]
        if self._domain.discrete:
            shifts[0] = 1 + 0j
        earlier = None
        while True:
            for shift in shifts:
                ahead = self._extended(ahead, shift)
            solution, loop = self._projected(earlier)
            is_exhausted = not ahead.size  # the space is invariant, and the solution exact
            change = 1.0 if solution is None or earlier is None else _change(earlier, solution)
            if solution is not None and (is_exhausted or change <= SETTLED):
                return solution, True
            if change > UNSETTLED and self._has_hopeless_mode(is_solved=solution is not None):
                return None, False
            if solution is not None:
                if watch(solution.gain, self._cost(solution)):
                    return solution, False
                earlier = solution
            if is_exhausted or len(self._projection.A) > MAX_COLUMNS or time.monotonic() > deadline:
                return solution, False
            shifts = self._next_shifts(np.linalg.eigvals(loop))

    def _has_hopeless_mode(self, *, is_solved: bool) -> bool:
        """Whether the space holds an unstable mode of the plant that rules out a stabilizing solution.

        That is one which no input reaches (Hautus's test). If the projected equation has no solution, it is
        also one on the boundary, as the weight cannot have seen that.
        """
        projection = self._projection
        pencil = projection.pencil
        poles, vectors = scipy.linalg.eig(projection.A.T, projection.E.T)
        growths = self._domain.growth(poles) / pencil.fastest
        is_unstable = np.isfinite(poles) & (growths > -UNREACHED)
        if not is_unstable.any():
            return False
        modes = projection.vectors(scipy.linalg.orth(vectors[:, is_unstable]))
        moved, weighed = self._A.T @ modes, self._E.T @ modes
        effects = self._B.T @ modes / (np.linalg.norm(self._B, axis=0)[:, None] + 1e-300)
        for pole, growth in zip(poles[is_unstable], growths[is_unstable], strict=True):
            residuals = (moved - pole * weighed) / (pencil.fastest * np.linalg.norm(weighed))
            is_unseen = not is_solved and abs(growth) < MARGINAL
            tested = residuals if is_unseen else np.vstack([residuals, effects])
            if scipy.linalg.svdvals(tested)[-1] < UNREACHED and growth > -MARGINAL:
                return True
        return False

    def _extended(self, ahead: Array, shift: complex) -> Array:
        """Add the solutions for one shift to the space, and return the next right-hand sides."""
        if not ahead.size:
            return ahead
        try:
            if shift.imag:
                solutions = sparse_lu(self._F - shift * self._M).solve(ahead + 0j)
            else:
                shift, factors = self._factored(shift.real)
                solutions = _solved(factors, ahead)
        except Singular:  # the shift is an unstable mode
            return self._extended(ahead, ASIDE * shift)
        self._shifts += [shift, shift.conjugate()] if shift.imag else [shift]
        new = self._projection.extend(solutions)
        border = self._projection.coordinates(self._sources @ (self._sources.T @ new))
        self._covariance = np.hstack(
            [np.vstack([self._covariance, border[: len(self._covariance)].T]), border]
        )
        return self._M @ new[:, -ahead.shape[1] :]

    def _factored(self, shift: float) -> tuple[float, Factors]:
        """A shift at or near this one that is no pole of the plant, and the factors of its pencil."""

        def factored() -> tuple[float, Factors]:
            generic = np.cos(np.arange(len(self._B)) ** 2.0)[:, None]
            with suppress(Singular):
                factors = Factors(self._F - shift * self._M, np.float64)
                if shift * norm(_solved(factors, self._M @ generic)) < AT_A_POLE * norm(generic):
                    return shift, factors
            return ASIDE * shift, Factors(self._F - ASIDE * shift * self._M, np.float64)

        return self._factors.get(shift, factored)

    def _projected(self, earlier: _Solution | None) -> tuple[_Solution | None, Array]:
        """The solution on the space, if it has one, and the loop whose poles choose the next shifts."""
        projection = self._projection
        domain = self._domain
        if not len(projection.A):  # nothing is weighted
            return _Solution(np.zeros(self._B.T.shape), projection.A), projection.A
        inverse = np.linalg.inv(projection.E)
        inputs = projection.coordinates(self._B)
        C = projection.coordinates(self._C.T).T
        equation = Riccati(
            inverse @ projection.A,
            inverse @ inputs,
            C.T @ C,
            self._R,
            projection.coordinates(self._N),
            domain,
        )
        best = None
        if earlier is not None:  # from the last round's gain, one or two Newton steps are enough
            best, following = equation.refined(projection.coordinates(earlier.gain.T).T, LAST_NEWTON_STEP)
        if best is None or norm(following - best.gain) > LAST_NEWTON_STEP * norm(following):
            best = regulator(*equation)
        if best is None:
            return None, equation.A
        core = inverse.T @ best.value @ inverse
        prices = projection.vectors(core @ inputs)  # X B
        cross = (self._A if domain.discrete else self._E).T @ prices + self._N
        gain = np.linalg.solve(domain.input_curvature(self._R, inputs, core), cross.T)
        return _Solution(gain, core), equation.A - equation.B @ best.gain

    def _cost(self, solution: _Solution) -> float:
        return inner(solution.core, self._covariance)

    def _next_shifts(self, poles: Array) -> list[complex]:
        """The next round's shifts. Each mirrors the pole that the shifts so far have damped least (Penzl)."""
        if self._domain.discrete:
            poles = (poles - 1) / (poles + 1)
        poles = -abs(poles.real) + 1j * abs(poles.imag) - 1e-300
        left = np.zeros(len(poles))
        for shift in self._shifts:
            left += _log_damping(poles, shift)
        shifts = []
        for _ in range(max(ROUND_SHIFTS, int(ROUND_FRACTION * len(self._shifts)))):
            pole = complex(poles[left.argmax()])
            if pole.imag > -2 * pole.real:
                shift = -pole.conjugate()
                left += _log_damping(poles, shift.conjugate())
            else:
                shift = complex(RATIO ** level_of(abs(pole), RATIO))
            left += _log_damping(poles, shift)
            shifts.append(shift)
        return shifts

    def decay(self, K: Array, random: np.random.Generator) -> Decay:
        """The stability test of a state feedback."""
        return decay_of(self._scheme(K), gaussian_probes(self._E.T, random), self._usual_level)

    def energy(self, K: Array, outputs: Array) -> float:
        """The expected sum or integral of ``|outputs x|^2`` under a state feedback; inf if it diverges.

        It comes from the ADI iteration on the plant itself, and not from the projection.
        """
        try:
            return sum(
                stage.weight * norm(self._sources.T @ V) ** 2
                for block in lane_blocks(outputs.T)
                for stage, V in self._steps(K, block)
            )
        except Singular:
            return math.inf

    def covariances(self, K: Array, outputs: Array) -> Array:
        """``Y outputs'`` for the Gramian Y of a stabilizing state feedback: the adjoint of `energy`."""
        columns = []
        for block in lane_blocks(outputs.T):
            total = np.zeros_like(block)
            for stage, V in reversed(list(self._steps(K, block))):
                right = stage.T.T.times(total, stage.weight * (self._sources @ (self._sources.T @ V)))
                total += stage.factors.solve(right, transpose=True)
            columns.append(total)
        return np.hstack(columns)[:, : len(outputs)]

    def _steps(self, K: Array, block: Array) -> Iterator[tuple[Stage, Array]]:
        """The ADI steps of the transposed loop from a block. They raise `Singular` if they diverge."""
        adi = AdiIteration(self._scheme(K), block.copy(), self._usual_level)
        while adi.sizes[-1] > LEFT_OUT * adi.sizes[0]:
            if not adi.sizes[-1] < RUNAWAY * adi.sizes[0] or len(adi.levels) > max_steps(len(block)):
                raise Singular
            stage, V = adi.step()
            # The Cayley transform of a discrete Lyapunov equation has twice its right-hand side.
            yield stage._replace(weight=2 * stage.weight) if self._domain.discrete else stage, V

    def node_costs(self, K: Array) -> tuple[Array, Array]:
        """The diagonals of ``C'C Y`` and ``R K Y K'`` under a stabilizing state feedback."""
        of_states = (self._C.T * self.covariances(K, self._C)).sum(axis=1) if len(self._C) else 0 * K[0]
        return of_states, (self._R @ K @ self.covariances(K, K)).diagonal()

    @property
    def _usual_level(self) -> int:
        rates = abs(np.array(self._shifts or [self._projection.pencil.fastest]))
        return level_of(math.exp(np.log(rates).mean()), RATIO)

    def _scheme(self, K: Array) -> Shifted:
        """The ADI steps of the transposed loop, as the factors of the transposed plant are at hand."""
        discrete = self._domain.discrete

        def stage_at(p: float) -> Stage:
            p, open_loop = self._factored(p)
            factors = _Updated(open_loop, (1 - p) * K.T if discrete else K.T, self._B)
            T = LaneMatrix(2 * p * self._M, np.float64)
            return Stage(factors, 2 * p, True, _Product(T, 2 * p * K.T, self._B) if discrete else T)

        return Shifted(len(self._B), stage_at, RATIO)


def differential_outputs(A: Sparse, E: Sparse, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
    """Rewrite ``C x + D u`` without the algebraic states, which are those with a zero column of E.

    With such outputs the Krylov space meets the algebraic equations, and the projection is that of the
    differential part. It raises `Singular` unless the plant is semi-explicit and of index 1.
    """
    equations, states = algebraic_rows(E), algebraic_rows(E.T)
    if equations.sum() != states.sum():
        raise Singular
    if not states.any():
        return C, D
    multipliers = sparse_lu(A[equations][:, states]).solve(C[:, states].T.copy(), "T").T
    return (C - multipliers @ A[equations]) * ~states, D - multipliers @ B[equations]


def _log_damping(poles: Array, shift: complex) -> Array:
    return np.log(abs((poles + shift.conjugate()) / (poles - shift)) + 1e-12)


def _change(earlier: _Solution, later: _Solution) -> float:
    """The relative change of X or of the gain, whichever is larger.

    The later basis extends the earlier one.
    """
    padded = np.pad(earlier.core, (0, len(later.core) - len(earlier.core)))
    pairs = (padded, later.core), (earlier.gain, later.gain)
    return max(norm(new - old) / (norm(new) or 1.0) for old, new in pairs)

"""The Lyapunov operator of second moments: with noise, jumps, a period, a horizon or a discount.

Mode i has the terms ``F_il``, of which l = 0 is the nominal one, and goes to mode j with the probability or
the rate ``T_ij``. With the discount g, the equation for a stack Y is::

    Y_j = X_j + g sum_i T_ij sum_l F_il Y_i F_il'                                        in discrete time
    0   = X_j + sym(F_j0 Y_j) + sum_(l>0) F_jl Y_j F_jl' + sum_i T_ij Y_i + log(g) Y_j    in continuous time

A nominal part of it is solved directly, and GMRES takes care of the rest (Damm, "Direct methods and
ADI-preconditioned Krylov subspace methods for generalized Lyapunov equations").
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse

from ...caching import lazy
from ...checks import Array, Sparse
from ..arnoldi import fixed_point, rightmost_pair
from ..dense import add_to_diagonal, norm, sym
from ..domain import Domain
from ..spectrum import eigenvalues_of
from .lyapunov import Lyapunov

#: The relative residual of a solution.
TOLERANCE = 2e-14
#: The relative residual of a rough solution, which only corrects an earlier one.
ROUGH_TOLERANCE = 1e-2
#: The relative residual of an eigenvector.
EIGENVALUE_TOLERANCE = 1e-10
#: Over a horizon, each step adds this fraction of the moments' diagonal to cover its rounding.
ROUNDING_NOISE = 1e-14
#: Moments above this are taken for infinite.
LARGEST = 1e150
#: Over a horizon the moments of a state are held at this size, so that an unweighted one cannot overflow.
SATURATED = 1e100
#: A product of steps is rescaled once its norm is above this number, or below its inverse.
RESCALED = 1e30
#: The search for a shift that makes the operator stable begins at this fraction of the loop's speed.
FIRST_GAP = 0.05
#: Each further shift is this multiple of the one before.
WIDER = 3
#: The maximum number of shifts tried.
MAX_SHIFTS = 200
#: Up to this number of modes, the transition matrix is stored dense.
MAX_DENSE_MODES = 50


@dataclass(frozen=True, eq=False)
class Chain:
    """How the modes follow each other.

    In a "cycle" each is followed by the next. Over a "horizon" each `layer` of modes leads to the next layer,
    and the last to none. Among "jumps" any may follow any.
    """

    kind: Literal["jumps", "cycle", "horizon"]
    T: Sparse
    domain: Domain
    log_discount: float = 0.0
    layer: int = 1

    def shifted(self, shift: float) -> "Chain":
        """The chain whose operator is stable if this one's growth is below `shift`.

        The shift acts as a discount.
        """
        rate = math.log1p(shift) if self.domain.discrete else shift
        return replace(self, log_discount=self.log_discount - 2 * rate)

    @lazy
    def weights(self) -> Array | Sparse:
        """The transition weights: ``g T`` in discrete time, and ``T + log(g) I`` in continuous time.

        A small matrix is dense, which multiplies faster.
        """
        if self.domain.discrete:
            weights = math.exp(self.log_discount) * self.T
        else:
            weights = self.T + self.log_discount * scipy.sparse.eye_array(self.T.shape[0])
        return weights.toarray() if self.T.shape[0] <= MAX_DENSE_MODES else scipy.sparse.csr_array(weights)

    @lazy
    def layer_weights(self) -> Array:
        """The block of `weights` that leads from one step of a horizon to the next."""
        weights = scipy.sparse.csr_array(self.weights)[: self.layer, self.layer : 2 * self.layer]
        return weights.toarray() if weights.shape[1] else np.zeros((self.layer, self.layer))

    @lazy
    def staying(self) -> Array:
        """The diagonal of `weights`."""
        return self.weights.diagonal()

    @lazy
    def leaving(self) -> Array | Sparse:
        """The off-diagonal part of `weights`."""
        return self.weights - (scipy.sparse.diags_array if scipy.sparse.issparse(self.weights) else np.diag)(
            self.staying
        )


def mixed(weights: Array | Sparse, X: Array) -> Array:
    """The stack of the sums ``sum_j weights[i, j] X[j]``."""
    return (weights @ X.reshape(len(X), -1)).reshape(-1, *X.shape[1:])


def carried(F: Array, X: Array, transpose: bool) -> Array:
    """``F X F'``, or ``F' X F``. Terms along a fourth axis of F are summed."""
    products = F.mT @ X @ F if transpose else F @ X @ F.mT
    return products if F.ndim == X.ndim else products.sum(axis=0)


def are_definite(X: Array) -> bool:
    """Whether each matrix of a stack is positive definite."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(X)).all())
    except np.linalg.LinAlgError:
        return False


class MomentOperator:
    """The counterpart of `Lyapunov` for a stack of second moments.

    Dividing the states by `units` gives them like sizes.

    `terms` has the shape ``(terms, modes, n, n)``. A `rough` operator solves to two digits.
    """

    #: The kernels' Schur form, which only a single loop has.
    form = None

    def __init__(self, terms: Array, chain: Chain, units: Array, *, rough: bool = False) -> None:
        self._terms = terms
        self._F = terms[0]
        self._noise = terms[1:]
        self._chain = chain
        self._discrete = chain.domain.discrete
        self._units = units
        self._scale = np.outer(units, units)
        self._rough = rough
        self._has_jumps = chain.kind == "jumps" and len(self._F) > 1
        self.is_direct = chain.kind == "horizon" or not (len(self._noise) or self._has_jumps)

    @lazy
    def _lyapunovs(self) -> list[Lyapunov]:
        """The Lyapunov operator of a period's monodromy matrix, or else one for staying in each mode."""
        chain = self._chain
        if chain.kind == "cycle":
            loops = [self._monodromy]
        elif self._discrete:
            loops = list(np.sqrt(chain.staying)[:, None, None] * self._F)
        else:
            loops = [add_to_diagonal(F, rate / 2) for F, rate in zip(self._F, chain.staying, strict=True)]
        return [Lyapunov(F, chain.domain, single_precision=self._rough) for F in loops]

    @lazy
    def _discounted(self) -> Array:
        return math.exp(self._chain.log_discount / 2) * self._F

    @lazy
    def _scaled_monodromy(self) -> tuple[Array, int]:
        """The product of a period's steps, as a matrix times a power of two. A long one would overflow."""
        product = self._discounted[0]
        exponent = 0
        for F in self._discounted[1:]:
            product = F.dot(product)
            if not 1 / RESCALED < (size := norm(product)) < RESCALED:
                power = math.frexp(size)[1]
                product = np.ldexp(product, -power)
                exponent += power
        return product, exponent

    @lazy
    def _monodromy(self) -> Array:
        with np.errstate(all="ignore"):
            return np.ldexp(*self._scaled_monodromy)

    @lazy
    def stable(self) -> bool:
        """For a definite right-hand side the solution is definite exactly when the operator is stable."""
        if self._chain.kind == "horizon":
            return True
        if self._chain.kind == "cycle" and not norm(self._monodromy) < LARGEST**0.5:
            return False
        if not all(lyapunov.stable for lyapunov in self._lyapunovs):
            return False
        if self.is_direct:
            return True
        # A residual below the right-hand side leaves the proof intact, so it seldom takes all digits.
        weight = self._identity(transpose=True)
        P = self._solved(weight, True, ROUGH_TOLERANCE)
        is_proved = P is not None and are_definite(P)
        if is_proved and (self._rough or are_definite(-self.residual(P, 0.0, transpose=True))):  # type: ignore[arg-type]
            return True
        if self._rough:
            return False
        P = self._solved(weight, True, TOLERANCE)
        return P is not None and are_definite(P)

    def _identity(self, *, transpose: bool) -> Array:
        return np.broadcast_to(np.diag(self._units ** (-2.0 if transpose else 2.0)), self._F.shape)

    def solve(self, X: Array, *, transpose: bool = False, span: Array | None = None) -> Array:
        """Solve the equation, or its adjoint, for a symmetric stack X. The result is NaN if that fails."""
        X = np.broadcast_to(X, self._F.shape)
        Y = self._solved(X, transpose, ROUGH_TOLERANCE if self._rough else TOLERANCE)
        return np.full(X.shape, math.nan) if Y is None else Y

    def residual(self, Y: Array, X: Array | float, *, transpose: bool = False) -> Array:
        """The residual of the stack Y in the equation with the source X."""
        weights = self._chain.weights
        if not self._discrete:
            drift = sym((self._F.mT if transpose else self._F) @ Y) + carried(self._noise, Y, transpose)
            return X + drift + mixed(weights if transpose else weights.T, Y)
        if transpose:
            return X - Y + carried(self._terms, mixed(weights, Y), True)
        return X - Y + mixed(weights.T, carried(self._terms, Y, False))

    def _solved(self, X: Array, transpose: bool, tolerance: float) -> Array | None:
        with np.errstate(all="ignore"):
            first = self._nominal(X, transpose)
            if self.is_direct:
                return first if norm(first) < LARGEST else None
            scale = 1 / self._scale if transpose else self._scale

            def coupled(Y: Array) -> Array:
                return self._nominal(self._coupling(Y * scale, transpose), transpose) / scale

            Y = fixed_point(coupled, first / scale, tolerance)
        return None if Y is None else sym(Y * scale) / 2

    def _coupling(self, Y: Array, transpose: bool) -> Array:
        """The part of the operator that `_nominal` leaves out."""
        chain = self._chain
        if not self._discrete:
            noise = carried(self._noise, Y, transpose)
            rates = chain.leaving if transpose else chain.leaving.T
            return noise + mixed(rates, Y) if self._has_jumps else noise
        if transpose:
            noise = carried(self._noise, mixed(chain.weights, Y), True)
            return noise + carried(self._F, mixed(chain.leaving, Y), True) if self._has_jumps else noise
        noise = mixed(chain.weights.T, carried(self._noise, Y, False))
        return noise + mixed(chain.leaving.T, carried(self._F, Y, False)) if self._has_jumps else noise

    def _nominal(self, X: Array, transpose: bool) -> Array:
        if self._chain.kind == "horizon":
            Y = self._swept(X, transpose)
            return Y if norm(Y) < LARGEST else self._swept(X, transpose, saturating=True)
        if self._chain.kind == "cycle":
            return self._periodic(X, transpose)
        if len(X) == 1:
            return self._lyapunovs[0].solve(X[0], transpose=transpose)[None]
        return np.array(
            [each.solve(own, transpose=transpose) for each, own in zip(self._lyapunovs, X, strict=True)]
        )

    def _periodic(self, X: Array, transpose: bool) -> Array:
        """Solve over a period.

        One sweep gathers the sources in mode 0, and a second propagates its solution.
        """
        F = self._discounted
        count = len(F)
        order = range(count - 1, 0, -1) if transpose else range(1, count)

        def following(k: int, Y: Array) -> Array:
            """The solution in mode k, given the solution Y in the mode before it in the sweep."""
            step = F[k].T if transpose else F[k - 1]
            return X[k] + step.dot(Y).dot(step.T)

        gathered = X[order[0]]
        for k in (*order[1:], 0):
            gathered = following(k, gathered)
        Y = np.empty(X.shape)
        Y[0] = latest = self._lyapunovs[0].solve(gathered, transpose=transpose)
        for k in order:
            Y[k] = latest = following(k, latest)
        return sym(Y) / 2

    def _swept(self, X: Array, transpose: bool, *, saturating: bool = False) -> Array:
        """Solve over a horizon, step by step: forward in time, or backward for the adjoint.

        Late moments are singular, and a horizon admits loops that explode along their null space. Rounding of
        the wrong sign would then lower the cost. So each step raises its diagonal by more than that rounding.
        """
        size = self._chain.layer
        n = X.shape[-1]
        Y = np.array(X).reshape(-1, size, n, n)
        terms = self._terms.reshape(len(self._terms), -1, size, n, n)
        weights = self._chain.layer_weights
        raised = 1 + ROUNDING_NOISE * np.eye(n)
        for k in range(len(Y) - 1):
            if transpose:
                Y[-2 - k] += carried(terms[:, -2 - k], mixed(weights, raised * Y[-1 - k]), True)
            else:
                Y[k + 1] += raised * mixed(weights.T, carried(terms[:, k], Y[k], False))
            if saturating:
                latest = Y[-2 - k] if transpose else Y[k + 1]
                fractions = np.sqrt(SATURATED / np.maximum(abs(latest.diagonal(0, 1, 2)), SATURATED))
                latest *= fractions[:, :, None] * fractions[:, None, :]
        return sym(Y.reshape(X.shape)) / 2

    @lazy
    def _nominal_poles(self) -> Array:
        """The poles of the loop without noise and jumps, for each step. The moments grow at least as fast."""
        if self._chain.kind != "cycle":
            return np.concatenate([lyapunov.eigenvalues for lyapunov in self._lyapunovs])
        product, exponent = self._scaled_monodromy
        return eigenvalues_of(product).astype(complex) ** (1 / len(self._F)) * 2 ** (exponent / len(self._F))

    @lazy
    def eigenvalues(self) -> Array:
        """Equivalent poles: the least stable one grows like the square root of the second moments."""
        if self._chain.kind == "horizon":
            return np.zeros(1, complex)
        if self.is_direct:
            return self._nominal_poles
        return np.append(self._nominal_poles, self.dominant(transpose=False)[0])

    @lazy
    def _inside(self) -> tuple[float, "MomentOperator"]:
        """A shift a little above the growth, and the stable operator under it."""
        if self.stable:
            return 0.0, self
        least = max(-self._chain.domain.margin(self._nominal_poles), 0.0)
        speed = 1 + least if self._discrete else float(abs(self._nominal_poles).max()) or 1.0
        for attempt in range(MAX_SHIFTS):
            shift = least + FIRST_GAP * speed * WIDER**attempt
            shifted = MomentOperator(self._terms, self._chain.shifted(shift), self._units)
            if shifted.stable:
                break
        return shift, shifted

    def dominant(self, *, transpose: bool) -> tuple[float, Array]:
        """The dominant equivalent pole and its stack of moments, by inverse iteration.

        The operator keeps matrices positive, so its least stable eigenvalue is real (Krein and Rutman).
        """
        shift, operator = self._inside
        scale = 1 / self._scale if transpose else self._scale

        def inverse(Y: Array) -> Array:
            return np.nan_to_num(operator.solve(Y * scale, transpose=transpose)) / scale

        value, vector = rightmost_pair(
            inverse, self._identity(transpose=transpose) / scale, EIGENVALUE_TOLERANCE
        )
        value = max(value, 1e-300)
        if self._discrete:
            return math.sqrt(max(1 - 1 / value, 0.0)) * (1 + shift), vector * scale
        return shift - 0.5 / value, vector * scale

"""The stability test and the Lyapunov equations of one closed loop, from one factorization."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ...caching import lazy
from ...checks import Array
from .. import compiled
from ..dense import add_to_diagonal, balance, norm, sym
from ..domain import Domain
from ..spectrum import eigenvalues_of
from .schur import Schur
from .smith import SINGLE, Smith

#: Up to this order, the Schur form is faster than the Smith iteration in continuous time.
SMALL_ORDER = 16
#: Up to this order, the compiled Schur form is faster than the Smith iteration in both time domains.
COMPILED_ORDER = 24
#: The largest backward error accepted from the Smith iteration.
RESIDUAL_TOLERANCE = 2e-14


_ROUGH = ContextVar("rough", default=False)


@contextmanager
def roughly(allowed: bool = True) -> Iterator[None]:
    """A context in which this thread's Lyapunov solves may give three digits only.

    It applies to an operator only after one of its solves has passed the residual check.
    """
    token = _ROUGH.set(allowed)
    try:
        yield
    finally:
        _ROUGH.reset(token)


class Lyapunov:
    """The map ``X -> L(F, X)`` and its adjoint ``X -> L(F', X)``, factored once.

    ``L(F, X)`` solves ``F Y + Y F' + X = 0``, or ``Y = F Y F' + X``. F is balanced first. The Smith
    iteration is tried next, and the Schur form takes over if it cannot decide stability or leaves
    too large a residual. `single_precision` solves to two or three digits, where that is safe.
    """

    _kernel: Smith | Schur | None

    def __init__(self, F: Array, domain: Domain, *, single_precision: bool = False) -> None:
        self._domain = domain
        #: The kernels' Schur form, if they do the work.
        self.form = compiled.schur(F, domain.discrete) if len(F) <= COMPILED_ORDER else None
        if self.form is not None:
            self.stable = self.form.stable
            self._kernel = None
            return
        self._F, scale = balance(F)
        if domain.discrete and scale is not None:  # the equations compare F with I, however small it is
            scale = balance(add_to_diagonal(F, 1 - F.diagonal()))[1]
            self._F = F if scale is None else F * scale / scale[:, None]
        self._units = scale
        self._scale = None if scale is None else scale[:, None] * scale
        self._kernel = None
        self._checked: set[bool] = set()
        if (
            single_precision
            and 1e-12 < norm(self._F) < 1e12
            and (rough := Smith(self._F, domain, SINGLE)).stable is not None
        ):
            self._kernel = rough
            self._checked = {False, True}
        elif domain.discrete or len(F) > SMALL_ORDER:
            self._kernel = Smith(self._F, domain)
        if self._kernel is None or self._kernel.stable is None:
            self._kernel = Schur(self._F, domain)
        self.stable = bool(self._kernel.stable)

    @lazy
    def eigenvalues(self) -> Array:
        """The eigenvalues of F."""
        if self.form is not None:
            return self.form.eigenvalues
        if isinstance(self._kernel, Schur):
            return self._kernel.eigenvalues
        return eigenvalues_of(self._F)

    @property
    def decays_quickly(self) -> bool:
        """True if the work done so far shows that no mode is near the stability boundary."""
        return isinstance(self._kernel, Smith) and self.stable and len(self._kernel.powers) <= 12

    def solve(self, X: Array, *, transpose: bool = False, span: Array | None = None) -> Array:
        """``L(F, X)``, or ``L(F', X)`` with `transpose`, for a symmetric X. For `span` see `Smith.solve`."""
        if self.form is not None:
            return self.form.solve(X, transpose, True)
        Y = sym(self.solve_general(X, transpose=transpose, symmetric=True, span=span))
        Y *= 0.5
        return Y

    def solve_general(
        self, X: Array, *, transpose: bool = False, symmetric: bool = False, span: Array | None = None
    ) -> Array:
        """``L(F, X)``, or ``L(F', X)`` with `transpose`, for any square X."""
        if self.form is not None:
            return self.form.solve(X, transpose)
        assert self._kernel is not None
        if self._scale is not None:
            X = X * self._scale if transpose else X / self._scale
        if span is not None and self._units is not None:
            span = span * self._units[:, None] ** (1 if transpose else -1)
        kernel = self._kernel
        if isinstance(kernel, Smith):
            Y = (kernel.coarse if transpose in self._checked and _ROUGH.get() else kernel).solve(
                X, transpose, span, symmetric=symmetric
            )
        else:
            Y = kernel.solve(X, transpose)
        # The error comes from the powers, so one good solve in each direction vouches for the rest.
        if isinstance(self._kernel, Smith) and transpose not in self._checked and X.any():
            self._checked.add(transpose)
            if not self._backward_error(X, Y, transpose, symmetric) <= RESIDUAL_TOLERANCE:
                self._kernel = Schur(self._F, self._domain)
                Y = self._kernel.solve(X, transpose)
        if self._scale is not None:
            Y = Y / self._scale if transpose else Y * self._scale
        return Y

    def _backward_error(self, X: Array, Y: Array, transpose: bool, symmetric: bool) -> float:
        F = self._F.T if transpose else self._F
        size = norm(F) / math.sqrt(len(F))
        if self._domain.discrete:
            size = 1 + size * size
        if symmetric or self._domain.discrete:
            residual = self._domain.lyapunov_residual(F, Y, X)
        else:
            residual = F @ Y + Y @ F.T + X
        return norm(residual) / (2 * size * norm(Y) + norm(X) + 1e-300)

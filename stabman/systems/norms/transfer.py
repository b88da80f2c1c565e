"""A dense system's response and peaks: by the kernels if it is small, and otherwise by `Response`."""

from collections.abc import Callable

from ...caching import lazy
from ...checks import Array
from ...linalg import compiled
from ...linalg.domain import Domain
from ..response import Response
from .peak import LocalPeaks, local_peaks_of

#: From frequencies to a stack of matrices.
Responder = Callable[[Array], Array]


class Transfer:
    """``C inv(s I - A) B + D``. Frequencies are in radians per time unit, or per sample."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array, domain: Domain) -> None:
        self._system = (A, B, C, D)
        self.domain = domain
        self._form = compiled.schur(A, domain.discrete)
        if self._form is None:
            self._kernel = None
        else:
            self._kernel = compiled.kernels.Transfer(self._form, B, C, D)
        self.matrices: Responder = (self._kernel or self._response).matrices

    @lazy
    def _response(self) -> Response:
        return Response(*self._system, self.domain)

    @property
    def stable(self) -> bool:
        """Whether all poles are stable beyond rounding."""
        if self._form is not None and (self._form.stable or not self._form.margin > 0):
            return self._form.stable
        return self._response.stable

    @lazy
    def poles(self) -> Array:
        """The eigenvalues of A."""
        return self._response.poles if self._form is None else self._form.eigenvalues

    def local_peaks(self, fraction: float = 1.0, *, confirm: bool = True) -> LocalPeaks:
        """The local peaks of a stable system, down to a fraction of the highest."""
        if self._kernel is None:
            found = None
        else:
            found = compiled.kernels.local_peaks(self._kernel, fraction, confirm)
        return local_peaks_of(self._response, fraction, confirm) if found is None else LocalPeaks(*found)

    def beside(self, B: Array, C: Array, D: Array) -> Responder:
        """The response of other inputs and outputs, from the same factorization."""
        if self._form is None or self._kernel is None:
            return self._response.beside(B, C, D).matrices
        other = compiled.kernels.Transfer(self._form, B, C, D)
        other.direct = self._kernel.direct
        return other.matrices

    def mind_slow_modes(self) -> None:
        """Solve each frequency's equations as they are, if the Schur form would blur the slowest modes."""
        if self._kernel is not None and not self.domain.discrete:
            self._kernel.direct = bool(abs(self.poles).max() > 1e7 * abs(self.poles).min())

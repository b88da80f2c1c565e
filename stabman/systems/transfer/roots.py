"""The roots of a polynomial whose coefficients carry rounding errors.

Double precision cannot even evaluate a long polynomial near its roots, so we evaluate in decimals. What
remains is the doubt in the coefficients. It decides which roots are repeated, common or on the boundary.
"""

import decimal
import itertools
import math
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...checks import Array
from ...errors import InputError
from ...linalg.dense import EPS
from ...linalg.domain import Domain

#: The relative doubt in a coefficient, for each degree: forming a product or a sum rounds that often.
DOUBT = 2 * EPS
#: The largest relative change of the frequency response that merging stable roots may cause.
HARMLESS = 5e-10
#: The largest such change for roots that are not stable. It is wider, as a spurious copy would make the plant
#: unstabilizable.
TOLERABLE = 1e-6
_DIGITS = decimal.Context(prec=80, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


class Root(NamedTuple):
    """A real root, or the upper one of a pair, and how far rounding could have moved it."""

    value: complex
    doubt: float


class Polynomial:
    """Real coefficients, the highest first, and the doubt in each."""

    def __init__(self, coefficients: Array) -> None:
        self.exact = [Decimal(c) for c in coefficients.tolist()]
        self._doubts = [Decimal(c) for c in (DOUBT * len(coefficients) * abs(coefficients)).tolist()]

    def taylor(self, x: complex, count: int) -> list[complex]:
        """The first Taylor coefficients at x, each right to its last digit."""
        return _taylor(self.exact, x, count)

    def doubts(self, x: complex, count: int) -> list[float]:
        """How much rounding in the coefficients could change each of the first Taylor coefficients at x."""
        return [term.real for term in _taylor(self._doubts, abs(x), count)]

    def removed(self, root: int) -> int:
        """Divide by x, or ``x - 1``, for as long as that is a factor to rounding, and say how often."""
        count = 0
        with decimal.localcontext(_DIGITS):
            while len(self.exact) > 1:
                quotient, doubts = (
                    list(itertools.accumulate(c) if root else c) for c in (self.exact, self._doubts)
                )
                if abs(quotient[-1]) > doubts[-1]:
                    break
                self.exact = quotient[:-1]
                self._doubts = doubts[:-1]
                count = count + 1
        return count


def _taylor(coefficients: list[Decimal], x: complex, count: int) -> list[complex]:
    a = Decimal(x.real)
    b = Decimal(x.imag)
    zero = Decimal(0)
    terms = [(zero, zero)] * count
    with decimal.localcontext(_DIGITS):
        for coefficient in coefficients:
            carried = [(coefficient, zero), *terms]
            terms = [
                (u * a - v * b + p, u * b + v * a + q) for (u, v), (p, q) in zip(terms, carried, strict=False)
            ]
    return [complex(u, v) for u, v in terms]


def roots_of(coefficients: Array, domain: Domain) -> list[Root]:
    """The roots. Integrators are exactly at 0 or 1, and repeated roots exactly equal."""
    polynomial = Polynomial(coefficients)
    roots = [Root(complex(x), 0.0) for x in range(1 + domain.discrete) for _ in range(polynomial.removed(x))]
    degree = len(polynomial.exact) - 1
    rough = np.roots(np.array(polynomial.exact, float)).astype(complex)
    found = _grouped(polynomial, _polished(polynomial, rough), domain)
    if degree_of(found) != degree:  # a cluster has not settled into conjugate pairs
        found = [Root(x, EPS * abs(x)) for x in rough.tolist() if x.imag >= 0]
    return roots + [on_boundary(root, domain) for root in found]


def given_roots(name: str, values: ArrayLike, domain: Domain) -> list[Root]:
    """The zeros or poles of a model that lists them."""
    x = np.ravel(values).astype(complex)
    if not np.isfinite(x).all():
        raise InputError(f"the {name} contain NaN or inf; give finite ones")
    x = np.where(abs(x.imag) <= 1e-14 * abs(x), x.real, x)
    upper = x[x.imag > 0]
    lower = x[x.imag < 0].conj()
    if len(upper) != len(lower) or any(abs(lower - root).min() > 1e-9 * abs(root) for root in upper):
        raise InputError(
            f"the complex {name} do not come in conjugate pairs, so the system is not real; "
            "add the conjugate of each"
        )
    return [on_boundary(Root(root, 4 * EPS * abs(root)), domain) for root in x[x.imag >= 0].tolist()]


def degree_of(roots: Iterable[Root]) -> int:
    """How many roots there are, with both of each pair."""
    return sum(2 if root.value.imag else 1 for root in roots)


def growth_of(x: complex, domain: Domain) -> float:
    """`Domain.growth` of one number."""
    return float(domain.growth(np.array([x]))[0])


def on_boundary(root: Root, domain: Domain) -> Root:
    """The root, on the stability boundary if only rounding keeps it off."""
    x, doubt = root
    if not 0 < abs(growth_of(x, domain)) <= min(doubt, 1e-9 * abs(x.imag or 1e-6)):
        return root
    return Root(x / abs(x) if domain.discrete else complex(0, x.imag), doubt)


def leeway(x: complex, domain: Domain) -> float:
    """How far a root may be moved without changing the system."""
    growth = growth_of(x, domain)
    if growth < -4 * EPS * abs(x):
        return max(HARMLESS * -growth, 4 * EPS * abs(x))
    return TOLERABLE * abs(x - domain.discrete)


def coincide(first: Root, second: Root, domain: Domain) -> bool:
    """Whether two roots are one to rounding."""
    gap = abs(first.value - second.value)
    alike = bool(first.value.imag) == bool(second.value.imag)
    return alike and gap <= min(8 * (first.doubt + second.doubt), leeway(first.value, domain))


def _polished(polynomial: Polynomial, rough: Array) -> Array:
    """Aberth's iteration. The start is skewed, as a real root may have to become a complex one."""
    x = rough * (1 + 1e-9 * np.exp(1j * np.arange(1, len(rough) + 1))) + 1e-300 * np.arange(len(rough))
    moving = list(range(len(x)))
    for _ in range(80):
        for k in list(moving):
            value, slope = polynomial.taylor(x[k], 2)
            with np.errstate(all="ignore"):
                step = 1 / (slope / value - (1 / (x[k] - np.delete(x, k))).sum()) if value else 0.0
            if np.isfinite(step):
                x[k] -= step
            if not abs(step) > 2 * EPS * abs(x[k]):
                moving.remove(k)
    return x


def _grouped(polynomial: Polynomial, roots: Array, domain: Domain) -> list[Root]:
    """Each cluster that is one repeated root to rounding, the largest first, as that root."""
    found: list[Root] = []
    while len(roots):
        roots = roots[np.argsort(abs(roots - roots[0]))]
        gaps = np.append(abs(roots - roots[0]), math.inf)
        sizes = [m for m in range(len(roots), 1, -1) if gaps[m - 1] < min(gaps[m] / 2, abs(roots[0]))]
        root, count = next(
            ((one, m) for m in sizes if (one := _repeated(polynomial, roots[:m], domain)) is not None),
            (_with_doubt(polynomial, roots[0], 1), 1),
        )
        found += [root] * count if root.value.imag >= 0 else []
        roots = roots[count:]
    return found


def _repeated(polynomial: Polynomial, cluster: Array, domain: Domain) -> Root | None:
    m = len(cluster)
    centre = complex(cluster.mean())
    for _ in range(4):  # Newton's method on the derivative that has a simple root there
        terms = polynomial.taylor(centre, m + 1)
        centre -= terms[m - 1] / (m * terms[m]) if terms[m] else 0.0
    terms = polynomial.taylor(centre, m + 1)
    if not terms[m] or any(
        abs(t) > 4 * d for t, d in zip(terms, polynomial.doubts(centre, m - 1), strict=False)
    ):
        return None
    growth = growth_of(centre, domain)
    distance = abs(growth)
    stable = growth < -1e-9 * abs(centre)
    if stable and sum(abs(terms[k] / terms[m]) / distance ** (m - k) for k in range(m - 1)) > HARMLESS:
        return None
    if not stable and abs(cluster - centre).max() > 0.1 * abs(centre - domain.discrete):
        return None
    return _with_doubt(polynomial, centre, m)


def _with_doubt(polynomial: Polynomial, x: complex, m: int) -> Root:
    x = complex(x.real if abs(x.imag) <= 1e-13 * abs(x) else x)
    slope = m * abs(polynomial.taylor(x, m + 1)[m])
    return Root(x, polynomial.doubts(x, m)[m - 1] / slope if slope else 0.0)

"""One transfer function as a chain of sections of the first and second order."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...linalg.dense import norm
from ...linalg.domain import Domain
from ...linalg.frequency.level_set import System
from .roots import Root


class Factored(NamedTuple):
    """``gain * prod(s - zeros) / prod(s - poles)``."""

    zeros: list[Root]
    poles: list[Root]
    gain: float

    def at(self, points: Array) -> Array:
        """The response, without forming a polynomial."""
        logarithm = np.zeros(len(points), complex)
        for sign, roots in ((1, self.zeros), (-1, self.poles)):
            for x in _with_conjugates(root.value for root in roots):
                logarithm += sign * np.log(points - x)
        return self.gain * np.exp(logarithm)


def chained(entry: Factored, domain: Domain) -> System:
    """``(A, B, C, D)``. A is block upper triangular, with the poles as they are on its diagonal."""
    A = np.zeros((0, 0))
    B = np.zeros((0, 1))
    C = np.zeros((1, 0))
    D = np.ones((1, 1))
    gain = entry.gain
    origin = float(domain.discrete)
    sizes = [abs(root.value - origin) for root in (*entry.poles, *entry.zeros) if root.value != origin]
    slowest = min(sizes, default=1.0)
    for poles, zeros in _paired(entry, origin, slowest):
        rate = max(max(abs(x - origin) for x in poles), slowest)
        a, b, c, d = _section(poles, zeros, rate)
        # Signals keep their size along the chain.
        if not d:
            size = 2.0 ** round(math.log2(rate / norm(c)))
        else:
            size = 1.0
        c = c * size
        gain = gain / size
        A = np.block([[a, b @ C], [np.zeros((len(A), len(a))), A]])
        B = np.vstack([b @ D, B])
        C = np.hstack([c, d * C])
        D = d * D
    return A, B, gain * C, gain * D


def _with_conjugates(roots: Iterable[complex]) -> list[complex]:
    return [each for x in roots for each in ((x, x.conjugate()) if x.imag else (x,))]


def _paired(entry: Factored, origin: float, slowest: float) -> list[tuple[list[complex], list[complex]]]:
    """The poles and zeros of each section. A zero joins poles of its own speed, so that no digits cancel."""
    sections = [(_with_conjugates([pole.value]), list[complex]()) for pole in entry.poles]

    def speed(x: complex) -> float:
        return math.log(max(abs(x - origin), slowest / 2))

    for zero in sorted((root.value for root in entry.zeros), key=lambda x: (not x.imag, speed(x))):
        room = sorted(
            (each for each in sections if len(each[0]) > len(each[1])),
            key=lambda each: (abs(speed(each[0][0]) - speed(zero)), abs(each[0][0] - zero)),
        )
        if zero.imag and len(room[0][0]) == 1:  # a pair of zeros needs two poles
            if (second := next((each for each in room[1:] if len(each[0]) == 1), None)) is None:
                room = room[1:]
            else:
                room[0][0].extend(second[0])
                sections = [each for each in sections if each is not second]
        room[0][1].extend(_with_conjugates([zero]))
    return sorted(sections, key=lambda each: -speed(each[0][0]))


def _section(poles: list[complex], zeros: list[complex], rate: float) -> tuple[Array, Array, Array, float]:
    first = poles[0].real
    last = poles[-1].real
    direct = float(len(zeros) == len(poles))
    rest = math.prod(first - x for x in zeros).real - direct * math.prod(first - x for x in poles).real
    if len(poles) == 1:
        return np.array([[first]]), np.ones((1, 1)), np.array([[rest]]), direct
    if direct:
        slope = sum(p - z for p, z in zip(poles, zeros, strict=True)).real
    else:
        slope = float(len(zeros))
    A = np.array([[first, rate], [-(poles[0].imag ** 2) / rate, last]])
    return A, np.array([[0.0], [1.0]]), np.array([[rest / rate, slope]]), direct

"""Weights and limits. They lie outside the loop, so they may be improper or have integrators."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ...caching import lazy
from ...checks import Array, MatrixLike, as_array
from ...errors import InputError
from ...linalg.dense import norm
from ...linalg.domain import DISCRETE, domain_of
from ...linalg.frequency.level_set import System
from ...linalg.spectrum import eigenvalues_of
from ...systems.algebra import diagonal, static, tustin
from ...systems.response import response_at_points
from ...systems.statespace import SystemLike
from ...systems.transfer.realize import from_polynomials, realize
from ..blocks.block import Block
from ..elements.parts import Element, as_part, matrices_of, naming, sample_time_of

WeightLike: TypeAlias = MatrixLike | SystemLike
#: For each output and input, a numerator and a denominator.
_Fractions: TypeAlias = list[list[tuple[Array, Array]]]


@dataclass(frozen=True, eq=False)
class Weight:
    """A transfer matrix or a state-space system; if `inverted`, the reciprocal of a scalar one."""

    form: _Fractions | System
    #: None for a constant.
    dt: float | bool | None
    inverted: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of outputs and of inputs."""
        if isinstance(self.form, list):
            return (len(self.form), len(self.form[0]))
        return self.form[3].shape

    def inverse(self) -> "Weight":
        """The reciprocal of a scalar weight."""
        if isinstance(self.form, list):
            return Weight([[self.form[0][0][::-1]]], self.dt)
        return Weight(self.form, self.dt, not self.inverted)

    def at(self, frequencies: Array, dt: float | bool) -> Array:
        """The stack of responses, at the frequencies of `Transfer` in a diagram of this sample time."""
        if self.dt:
            points = np.exp(1j * frequencies)
        elif dt:
            points = 2j / dt * np.tan(frequencies / 2)
        else:
            points = 1j * frequencies
        if isinstance(self.form, list):
            entries = [
                [np.polyval(top, points) / (np.polyval(bottom, points) + 1e-200) for top, bottom in row]
                for row in self.form
            ]
            return np.array(entries).transpose(2, 0, 1)
        values = response_at_points(self.form, points)
        return 1 / (values + 1e-200) if self.inverted else values

    @lazy
    def _roots(self) -> Array:
        if isinstance(self.form, list):
            return (
                np.concatenate([np.roots(part) for row in self.form for entry in row for part in entry]) + 0j
            )
        A, B, C, D = self.form
        if not len(A) or D.size > 1:
            return np.linalg.eigvals(A) + 0j
        zeros = scipy.linalg.eigvals(np.block([[A, B], [C, D]]), diagonal(np.eye(len(A)), 0 * D))
        return np.append(np.linalg.eigvals(A), zeros[abs(zeros) < 1e8 * norm(A)]) + 0j

    def corners(self, dt: float | bool) -> Array:
        """The frequencies of the poles and zeros, with their flanks if they are lightly damped."""
        roots = DISCRETE.as_continuous(self._roots) if self.dt else self._roots
        sharp = roots[roots.imag > 2 * abs(roots.real)]
        rates = np.concatenate([abs(roots), *(sharp.imag * (1 + 1e-7) + k * sharp.real for k in (-1, 0, 1))])
        rates = rates[rates > 1e-9 * rates.max(initial=bool(self.dt))]
        return 2 * np.arctan(rates * dt / 2) if dt and not self.dt else rates

    @lazy
    def _stable_system(self) -> System | None:
        domain = domain_of(self.dt or 0)
        if not isinstance(self.form, list):
            A, B, C, D = self.form
            if self.inverted and not D.all():
                return None
            system = (A - B @ C / D, B / D, -C / D, 1 / D) if self.inverted else self.form
        elif any(len(top) > len(bottom) for row in self.form for top, bottom in row):
            return None
        elif self.dt is None:
            system = static(np.array([[top[0] / bottom[0] for top, bottom in row] for row in self.form]))
        else:
            system = realize(
                [[from_polynomials(*entry, domain) for entry in row] for row in self.form], domain
            )
        A = system[0]
        if not len(A) or domain.is_stable(eigenvalues_of(A), 1e4 * norm(A)):
            return system
        return None

    def system(self, dt: float | bool) -> System | None:
        """The weight in a diagram of this sample time, if it is stable and proper."""
        system = self._stable_system
        return tustin(system, float(dt)) if system is not None and dt and not self.dt else system


def fraction(top: Sequence[float], bottom: Sequence[float]) -> Weight:
    """A scalar weight in s."""
    return Weight(
        [[(np.array(top, float), np.array(bottom, float))]], 0.0 if len(top) + len(bottom) > 2 else None
    )


def as_weighting(name: str, weight: WeightLike, *, limit: bool = False) -> Weight:
    """A user's weight. A `limit` is scalar and not zero."""
    dt = getattr(weight, "dt", 0) or 0.0
    part = partial(getattr, weight)
    if hasattr(weight, "den"):
        if hasattr(weight, "issiso"):
            tops, bottoms = (part("num"), part("den"))
        else:
            tops, bottoms = ([[part("num")]], [[part("den")]])
        rows = [
            [(_polynomial(name, top), _polynomial(name, bottom)) for top, bottom in zip(*pair, strict=True)]
            for pair in zip(tops, bottoms, strict=True)
        ]
        found = Weight(
            rows, dt if any(len(top) + len(bottom) > 2 for row in rows for top, bottom in row) else None
        )
    elif hasattr(weight, "to_tf") and hasattr(weight, "gain"):
        return as_weighting(name, part("to_tf")(), limit=limit)
    else:
        with naming(name):
            system = as_part(weight)
            if isinstance(system, Block | Element):
                raise InputError(f"expected a number or a rational system, not {system!r}")
        if isinstance(system, float):
            found = fraction([system], [1])
        else:
            found = Weight(matrices_of(system), sample_time_of(system))
        if limit and isinstance(system, float) and system <= 0:
            raise InputError(f"{name} must be positive, not {system:g}")
    if limit and (found.shape != (1, 1) or not found.at(np.array([0.37, 1.9]), found.dt or 0).any()):
        raise InputError(f"{name} must be a number, or a system of one input and one output that is not zero")
    return found


def _polynomial(name: str, coefficients: MatrixLike) -> Array:
    trimmed = np.trim_zeros(as_array(name, coefficients).ravel(), "f")
    if len(trimmed):
        return trimmed
    return np.zeros(1)

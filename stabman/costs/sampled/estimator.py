"""Half the squared H2 norm and its gradient, estimated from sampled frequencies.

After Den Boef, Maubach, Schilders and van de Wouw, "Stochastic Optimization of Large-Scale Parametrized
Dynamical Systems".
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pymanopt
import scipy.optimize
from autograd.tracer import getval

from ...checks import Array, MatrixLike, Seed, as_array, as_count, as_generator
from ...errors import InputError
from ...linalg.domain import as_sample_time
from ..evaluation import OUTSIDE, Evaluation, Known
from ..tracing import traced
from .samplers import as_frequency_range

#: From parameters, points of the plane and weights to ``sum(weights |G|^2) / 2`` and its gradient.
Integrand = Callable[[Array, Array, Array], tuple[float, Array]]


class Sampler(Protocol):
    """A distribution of frequencies: `LogUniform`, `Uniform`, or a frozen one of `scipy.stats`."""

    def rvs(self, *, size: int, random_state: np.random.Generator) -> Array: ...
    def pdf(self, frequencies: Array, /) -> Array: ...


#: ``(low, high)`` for each parameter, with None for no limit.
Ranges: TypeAlias = Sequence[tuple[float | None, float | None]] | scipy.optimize.Bounds


class SampledProblem(pymanopt.Problem):
    """Each call of the cost or the gradient draws new frequencies."""

    def __init__(
        self,
        manifold: pymanopt.manifolds.manifold.Manifold,
        integrand: Integrand,
        sampler: Sampler,
        samples: int,
        dt: float | bool,
        bounds: Any,
        seed: Seed,
    ) -> None:
        if not all(callable(getattr(sampler, name, None)) for name in ("rvs", "pdf")):
            raise InputError(
                f"sampler must have rvs and pdf, "
                f"as LogUniform or a frozen scipy.stats distribution, not {sampler!r}"
            )
        self._integrand = integrand
        self._sampler = sampler
        self._samples = as_count("samples", samples, 1)
        self._dt = as_sample_time(dt)
        self._random = as_generator(seed)
        self.bounds = _as_bounds(bounds, manifold.zero_vector(None).shape)
        function = pymanopt.function.numpy(manifold)
        super().__init__(
            manifold,
            function(lambda mu: traced(self.draw(getval(mu), self._random), mu, smooth=False)),
            euclidean_gradient=function(lambda mu: self.weighted(mu, *self._frequencies(self._random))[1]),
        )

    def draw(self, mu: MatrixLike, random: np.random.Generator) -> Evaluation:
        value, gradient = self.weighted(mu, *self._frequencies(random))
        if math.isfinite(value) and np.isfinite(gradient).all():
            return Known(value, gradient)
        return OUTSIDE

    def _frequencies(self, random: np.random.Generator) -> tuple[Array, Array]:
        """Samples and their weights. A real system's integrand is even, so each stands for both signs."""
        frequencies = abs(np.ravel(self._sampler.rvs(size=self._samples, random_state=random)))
        return frequencies, 1 / (
            self._samples * (self._sampler.pdf(frequencies) + self._sampler.pdf(-frequencies))
        )

    def weighted(self, mu: MatrixLike, frequencies: Array, weights: Array) -> tuple[float, Array]:
        mu = as_array("the parameters", mu).reshape(self.bounds[0].shape)
        points = 1j * frequencies
        weights = weights / math.pi
        if self._dt:
            points = np.exp(points * self._dt)
            below_nyquist = frequencies * self._dt <= math.pi
            weights = np.where(below_nyquist, weights * self._dt, 0.0)
        with np.errstate(all="ignore"):
            return self._integrand(mu, points, weights)


def fitted_sampler(
    problem: pymanopt.Problem, point: MatrixLike, low: float, high: float, *, bins: int = 200
) -> Sampler:
    """Fit a distribution of frequencies to the size of a sampled gradient's integrand at a point.

    That choice minimizes the gradient's variance there, as section 6.2 of the paper of `SH2OPT` shows. A
    tenth of the probability stays log-uniform, so that the estimate remains unbiased as the parameters move.

    Parameters
    ----------
    problem : pymanopt.Problem
        A problem from `sampled_h2_problem` or `sampled_loop_problem`.
    point : array_like
        The parameters at which to fit.
    low, high : float
        The range of frequencies.
    bins : int
        The number of bins, each of which takes one evaluation.

    Returns
    -------
    scipy.stats distribution
        A sampler for a new problem.

    Raises
    ------
    InputError
        If the problem is not a sampled one.

    See Also
    --------
    LogUniform, sampled_h2_problem

    Examples
    --------
    >>> sampler = stabman.LogUniform(1e-2, 1e3)
    >>> problem = stabman.sampled_h2_problem(stabman.models.damped_wave, 2, sampler, samples=50)
    >>> fitted = stabman.fitted_sampler(problem, [-1, -0.1], 1e-2, 1e3)
    >>> round(float(fitted.cdf(1e3)), 6)
    1.0
    """
    import scipy.stats  # slow to import

    if not isinstance(problem, SampledProblem):
        raise InputError(
            f"expected a sampled_h2_problem or a sampled_loop_problem, not {type(problem).__name__}"
        )
    as_frequency_range(low, high)
    edges = np.geomspace(low, high, as_count("bins", bins, 1) + 1)
    centres = np.sqrt(edges[1:] * edges[:-1])[:, None]
    widths = np.diff(edges)[:, None]
    sizes = np.array(
        [np.linalg.norm(problem.weighted(point, *pair)[1]) for pair in zip(centres, widths, strict=True)]
    )
    if not np.isfinite(sizes).all():
        raise InputError(
            "the gradient's integrand is not finite at this point; "
            "check that the transfer has no pole in the band"
        )
    return scipy.stats.rv_histogram(
        (0.9 * sizes / (sizes.sum() or 1.0) + 0.1 / bins, edges), density=False
    ).freeze()


def _as_bounds(bounds: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    size = math.prod(shape)
    try:
        if hasattr(bounds, "lb"):
            pairs = np.transpose([np.broadcast_to(side, size) for side in (bounds.lb, bounds.ub)]).astype(
                float
            )
        else:
            pairs = np.array([(None, None)] * size if bounds is None else bounds, float).reshape(size, 2)
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be scipy.optimize.Bounds, or {size} pairs (low, high) with None for no limit"
        ) from None
    low, high = np.where(np.isnan(pairs), [-math.inf, math.inf], pairs).T
    if (low > high).any():
        raise InputError("bounds has a lower limit above its upper limit; write each pair as (low, high)")
    return low.reshape(shape), high.reshape(shape)

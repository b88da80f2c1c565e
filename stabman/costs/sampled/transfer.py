"""The sampled H2 cost of a transfer function that the user writes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt

from ...checks import Array, Seed, as_count
from ...errors import InputError
from .estimator import Ranges, SampledProblem, Sampler


def sampled_h2_problem(
    transfer: Callable[[Array, Array], Array],
    n_parameters: int,
    sampler: Sampler,
    *,
    samples: int,
    jacobian: Callable[[Array, Array], Array] | None = None,
    bounds: Ranges | None = None,
    dt: float | bool = 0,
    seed: Seed = None,
) -> pymanopt.Problem:
    r"""Build the problem that `SH2OPT` solves, for any real parametrized system, rational or not.

    .. math:: c(\mu) = \tfrac12 \|G(\mu)\|_2^2, \qquad
              \nabla c \approx \frac{1}{\pi M} \sum_m \frac{\Re \operatorname{tr}(G^* \partial G)}{p_m}

    Unlike our other costs it is half the square of the norm, as only that has an unbiased estimate.
    Frequency samples cannot see instability, so `bounds` must keep the system stable.

    Parameters
    ----------
    transfer : callable
        ``transfer(mu, s)`` of shape ``(len(s), outputs, inputs)``, or ``(len(s),)``; s is ``i w``, or
        ``exp(i w dt)`` in discrete time.
    n_parameters : int
        The length of mu.
    sampler : LogUniform, Uniform, or a frozen scipy.stats distribution
        The distribution of the frequencies, in radians per time unit. It must cover all that matter.
    samples : int
        The number M of frequencies for each gradient.
    jacobian : callable, optional
        The derivatives of `transfer`, with the parameters along a last axis. Without it `transfer` must be
        written in ``autograd.numpy``.
    bounds : list of (low, high), optional
        A range for each parameter, as in scipy.optimize.
    dt : float or True
        0 for continuous time; True or the sample time for discrete time.
    seed : int or Generator, optional
        The seed for direct calls of the problem's cost and gradient. A run of `SH2OPT` uses its own.

    Returns
    -------
    pymanopt.Problem
        A problem on the parameters, each call of which draws new frequencies.

    Raises
    ------
    InputError
        If `transfer` returns the wrong shape, or autograd cannot differentiate it.

    See Also
    --------
    SH2OPT, sampled_loop_problem, fitted_sampler

    Examples
    --------
    >>> lag = lambda mu, s: 1 / (s + mu[0])  # half of its squared norm is 1 / (4 mu)
    >>> problem = stabman.sampled_h2_problem(lag, 1, stabman.LogUniform(1e-3, 1e3), samples=50_000, seed=0)
    >>> round(problem.cost(np.array([0.5])), 1)
    0.5
    """
    size = as_count("n_parameters", n_parameters, 1)
    if not callable(transfer) or not (jacobian is None or callable(jacobian)):
        raise InputError(
            "transfer and jacobian must be functions of the parameters and of an array of points s"
        )

    def response(mu: Any, points: Array) -> Any:
        G = transfer(mu, points)
        if anp.ndim(G) > 3 or anp.shape(G)[:1] != points.shape:
            raise InputError(
                f"transfer returned shape {anp.shape(G)}; expected ({len(points)}, outputs, inputs)"
            )
        return G

    def half_square(G: Any, weights: Array) -> Any:
        flat = anp.reshape(G, (len(weights), -1))
        return anp.sum(weights[:, None] * (anp.real(flat) ** 2 + anp.imag(flat) ** 2)) / 2

    def integrand(mu: Array, points: Array, weights: Array) -> tuple[float, Array]:
        if jacobian is not None:
            G = np.asarray(response(mu, points))
            slopes = _laid_out(np.asarray(jacobian(mu, points)), G.shape, size)
            return float(half_square(G, weights)), np.einsum(
                "k,ki,kij->j", weights, G.reshape(len(G), -1).conj(), slopes
            ).real
        try:
            value, gradient = autograd.value_and_grad(lambda mu: half_square(response(mu, points), weights))(
                mu
            )
        except (TypeError, NotImplementedError) as error:
            response(mu, points)  # a fault of the function itself is the user's to see
            raise InputError(
                "autograd cannot differentiate transfer; write it in autograd.numpy, or give jacobian"
            ) from error
        return float(value), np.real(gradient)

    return SampledProblem(pymanopt.manifolds.Euclidean(size), integrand, sampler, samples, dt, bounds, seed)


def _laid_out(slopes: Array, shape: tuple[int, ...], size: int) -> Array:
    """The derivatives as ``(points, entries, parameters)``, whichever axis the parameters are on."""
    for axis in (slopes.ndim - 1, 1, 0) if slopes.ndim > 1 else ():
        moved = np.moveaxis(slopes, axis, -1)
        if moved.shape == (*shape, size):
            return moved.reshape(shape[0], -1, size)
    raise InputError(f"jacobian returned shape {slopes.shape}; expected {(*shape, size)}")

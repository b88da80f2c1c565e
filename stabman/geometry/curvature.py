"""Christoffel symbols and curvature, for any metric.

In the gain's entries, with constant fields, ``<R(U, V) W, X>`` is

    (U W <V, X> + V X <U, W> - U X <V, W> - V W <U, X>) / 2 + <Gamma(U, W), Gamma(V, X)> - <Gamma(V, W),
    Gamma(U, X)>
"""

import math

import numpy as np
import scipy.linalg

from ..checks import Array
from ..errors import InputError
from ..linalg.dense import cholesky, inner
from .metrics.base import Metric
from .subspace import Form


def riemann(metric: Metric, U: Array, V: Array, W: Array) -> Array:
    """The tangent vector ``R(U, V) W``."""

    def half(U: Array, V: Array) -> Array:
        gamma = metric.vector(metric.christoffel(U, W))
        turned = [inner(W, _mixed(metric, V, X)(U)) for X in metric.space.basis()]
        covector = _mixed(metric, U, W)(V) / 2 + metric.connection_term(V, gamma)
        return metric.space.coordinates(covector) + np.array(turned) / 2

    return metric.space.matrix(metric.solve(half(U, V) - half(V, U)))


def sectional_curvature(metric: Metric, V: Array, W: Array) -> float:
    """``<R(V, W) W, V>``, which for one plane takes a few Lyapunov solves at any size."""
    pure = inner(V, metric.second_derivative(W)(V)) + inner(W, metric.second_derivative(V)(W))
    across, along_V, along_W = (metric.christoffel(*pair) for pair in ((V, W), (V, V), (W, W)))
    bending = inner(across, metric.vector(across)) - inner(along_V, metric.vector(along_W))
    return inner(V, _mixed(metric, V, W)(W)) - pure / 2 + bending


def lowered_symbols(metric: Metric, basis: Array) -> Array:
    """``<Gamma(E[i], E[j]), E[k]>`` at ``[k, i, j]``."""
    slopes = np.array([products(basis, metric.derivative(U)) for U in basis])  # [k, i, j]: d_k <E_i, E_j>
    return (slopes.transpose(1, 0, 2) + slopes.transpose(2, 1, 0) - slopes) / 2


def ricci(metric: Metric, basis: Array) -> Array:
    """The trace of ``U -> R(U, V) W`` for each two matrices of the basis."""
    root = cholesky(products(basis, metric.lower))
    frame = np.tensordot(scipy.linalg.solve_triangular(root, np.eye(len(root))).T, basis, 1)  # orthonormal
    symbols = lowered_symbols(metric, frame)
    flat = frame.reshape(len(frame), -1)
    rows = symbols.transpose(1, 0, 2).reshape(len(frame), -1)
    tensor = rows @ rows.T - np.tensordot(np.einsum("kii->k", symbols), symbols, 1)
    for i, j in zip(*np.triu_indices(len(frame)), strict=True):
        moved = (metric.second_derivative(frame[i]) if i == j else _mixed(metric, frame[i], frame[j]))(
            frame
        ).reshape(flat.shape)
        if i == j:
            tensor -= flat @ moved.T / 2
        for a, b in {(i, j), (j, i)}:
            tensor[a, b] -= inner(flat, moved) / 2
            row = flat @ moved[a] / 2
            tensor[b] += row
            tensor[:, b] += row
    return root.T @ tensor @ root


def products(basis: Array, form: Form) -> Array:
    """A form's value on each two matrices of a stack."""
    entries = math.prod(basis.shape[1:])
    return basis.reshape(len(basis), entries) @ form(basis).reshape(len(basis), entries).T


def _mixed(metric: Metric, U: Array, V: Array) -> Form:
    """The derivative of the metric along U and V, by polarization between vectors of equal length."""
    ratio = metric.length(U) / metric.length(V) if U.any() and V.any() else 1.0
    plus, minus = (metric.second_derivative(U + sign * ratio * V) for sign in (1, -1))
    return lambda X: (plus(X) - minus(X)) / (4 * ratio)


def orthonormal_pair(metric: Metric | None, V: Array, W: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the plane of V and W."""

    def product(X: Array, Y: Array) -> float:
        return inner(X, Y if metric is None else metric.lower(Y))

    rest = W - product(V, W) / (product(V, V) or 1.0) * V
    if not V.any() or product(rest, rest) <= 1e-20 * product(W, W):
        raise InputError(
            "V and W are linearly dependent, so they span no plane to have a curvature; "
            "give two different directions"
        )
    return V / product(V, V) ** 0.5, rest / product(rest, rest) ** 0.5

"""A user's function from the gain to an array, with the gradient of each element on demand."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import TypeAlias

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp
from autograd.tracer import isbox

from ..caching import RecentCache, lazy
from ..checks import Array, MatrixLike, as_array
from ..errors import InputError, MalformedFunction, NotStabilizingError
from ..geometry.subspace import Subspace
from ..linalg.dense import norm
from .autodiff import explaining, finite_gradient
from .evaluation import OUTSIDE, Evaluation

#: The relative step of a central difference.
DIFFERENCE = 1e-6
#: How many gains keep their values and gradients.
REMEMBERED = 6

Function: TypeAlias = Callable[[Array], MatrixLike]
#: From the flat index of an element to its gradient, at one gain.
Gradients: TypeAlias = Callable[[int], Array]
Differentiator: TypeAlias = Callable[["ArrayFunction", Array], Gradients]


class ArrayFunction:
    """A user's array function with a method for its derivatives.

    Where it is not finite, it evaluates to `OUTSIDE`.
    """

    def __init__(self, name: str, function: Function, differentiate: Differentiator, space: Subspace) -> None:
        self.name = name
        self.function = function
        self.differentiate = differentiate
        self.space = space
        #: The shape of the function's first value.
        self.shape: tuple[int, ...] | None = None
        self._recent = RecentCache[Evaluation](REMEMBERED)

    def __call__(self, K: Array) -> Evaluation:
        return self._recent.get(K.tobytes(), partial(self._evaluate, K))

    def values(self, K: Array) -> Array | None:
        """The elements in a row, if they are finite."""
        try:
            with np.errstate(all="ignore"):
                returned = self.function(K.copy())
        except NotStabilizingError:  # raised by a Lyapunov equation inside the function
            return None
        try:
            values = as_array(f"the value of {self.name}", returned, finite=False)
        except InputError as error:
            raise MalformedFunction(str(error)) from None

        if not np.isfinite(values).all():
            return None
        if self.shape is None:
            self.shape = values.shape
        if values.shape != self.shape:
            raise MalformedFunction(
                f"{self.name} returned shape {self.shape} at one gain and {values.shape} at another; "
                "expected the same shape at every gain"
            )
        return values.ravel()

    def _evaluate(self, K: Array) -> Evaluation:
        values = self.values(K)
        return OUTSIDE if values is None else Elements(self, K.copy(), values)


class Elements(Evaluation):
    """An `ArrayFunction` at one gain. Its `value` is the largest element."""

    def __init__(self, function: ArrayFunction, K: Array, values: Array) -> None:
        self._function = function
        self.K = K
        self.values = values
        self.value = float(values.max(initial=-math.inf))
        self._known: dict[int, Array] = {}

    def gradient_of(self, element: int) -> Array:
        """One element's gradient. With a Lyapunov equation in the function, each costs one more."""
        if element not in self._known:

            def gradient_at(K: Array) -> Array:
                gradients = (
                    self._gradients if K is self.K else self._function.differentiate(self._function, K)
                )
                return gradients(element)

            self._known[element] = finite_gradient(self._function.name, gradient_at, self.K)
        return self._known[element]

    @lazy
    def _gradients(self) -> Gradients:
        return self._function.differentiate(self._function, self.K)


class Element(Evaluation):
    """A single element of `Elements`, or its negative, as a cost."""

    never_negative = False

    def __init__(self, elements: Elements, index: int, sign: float, *, linear: bool) -> None:
        self._elements = elements
        self._index = index
        self._sign = sign
        self.value = sign * elements.values.item(index)
        self.may_hide_kinks = not linear
        self.one_of_many = len(elements.values) > 1 and not linear

    @lazy
    def gradient(self) -> Array:
        return self._sign * self._elements.gradient_of(self._index)


def by_autograd(function: ArrayFunction, K: Array) -> Gradients:
    """Evaluate a function under autograd once. Each element's gradient then takes one backward pass."""
    untraced = False

    def raveled(gain: Array) -> Array:
        nonlocal untraced
        returned = function.function(gain)
        if isinstance(returned, list | tuple) or getattr(returned, "dtype", None) == np.dtype(object):
            returned = anp.concatenate([anp.ravel(part) for part in _entries(returned)])
        untraced = not isbox(returned)
        return anp.ravel(gain if untraced else returned)

    with explaining(function.name):
        pull_back, values = make_vjp(raveled)(K.copy())
    if untraced:  # the function is constant here, or the gain has left autograd's hands
        return by_differences(function, K)

    def gradient(element: int) -> Array:
        with explaining(function.name):
            return np.asarray(pull_back(np.eye(1, len(values), element)[0]), float)

    return gradient


def _entries(nested: object) -> list[object]:
    """What nested lists, or an array of objects, hold. autograd traces those parts, and not the whole."""
    if isinstance(nested, np.ndarray) and nested.dtype == object:
        return list(nested.flat)
    if isinstance(nested, list | tuple):
        return [entry for part in nested for entry in _entries(part)]
    return [nested]


def by_differences(function: ArrayFunction, K: Array) -> Gradients:
    """Central differences along the structure; one-sided ones at the edge of the function's domain."""
    space = function.space
    here = function.values(K)
    assert here is not None
    step = DIFFERENCE * (norm(K) or 1.0)
    slopes = np.empty((space.dimension, len(here)))
    for k in range(space.dimension):
        V = step * space.matrix(np.eye(1, space.dimension, k)[0])
        ahead, behind = function.values(K + V), function.values(K - V)
        span = step * sum(side is not None for side in (ahead, behind))
        change = (here if ahead is None else ahead) - (here if behind is None else behind)
        slopes[k] = change / span if span else math.nan
    return lambda element: space.matrix(slopes[:, element].copy())


def by_any_means(function: ArrayFunction, K: Array) -> Gradients:
    """Differentiate by autograd while it can follow the function, and after that by differences."""
    by_hand = cache(partial(by_differences, function, K))
    traced = None
    with suppress(Exception):  # the function has just given a value, so the failure is autograd's
        traced = by_autograd(function, K)

    def gradient(element: int) -> Array:
        if traced is not None:
            with suppress(Exception):  # autograd can fail as late as its backward pass
                return traced(element)
        function.differentiate = by_differences
        return by_hand()(element)

    return gradient


def by_jacobian(jacobian: Function, function: ArrayFunction, K: Array) -> Gradients:
    """Differentiate by the user's Jacobian, which has a row, or a matrix like the gain, for each element."""
    assert function.shape is not None
    count = math.prod(function.shape)
    rows = as_array(f"the jac of {function.name}", jacobian(K.copy()), finite=False)
    if rows.size != count * K.size or (count > 1 and rows.ndim == 2 and len(rows) != count):
        raise MalformedFunction(
            f"the jac of {function.name} returned shape {rows.shape}; expected ({count}, {K.size})"
        )
    return rows.reshape(count, *K.shape).__getitem__

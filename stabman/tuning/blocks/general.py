"""Blocks of any form: a transfer function, a state-space system, or a user's formula.

Their coefficients are those of the diagram's own time domain.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import autograd
import autograd.numpy as anp
import numpy as np
from autograd.tracer import isbox

from ...checks import Array, MatrixLike, as_array, as_count
from ...errors import InputError
from ...geometry.design_problem import controller_structure
from ...geometry.structure import Structure, StructureLike
from ...linalg.dense import norm
from ...systems.dynamic import gain_of
from .block import Block, Draw, as_shape
from .parameters import Argument, Parameter, Tunable, Values, argument, shaped


class TransferFunction(Block):
    """A transfer function of one input and one output, with the parameters ``numerator`` and ``denominator``.

    Parameters
    ----------
    n_zeros, n_poles : int
        The degrees of the numerator and of the denominator.
    numerator, denominator : array_like or Parameter, optional
        The coefficients, the highest power first. The denominator's first is never tuned.

    See Also
    --------
    StateSpace, LeadLag

    Examples
    --------
    >>> stabman.blocks.TransferFunction(1, 2).shape
    (1, 1)
    """

    shape = (1, 1)
    gains = ("numerator",)
    continuous = False
    linear = False

    def __init__(
        self, n_zeros: int, n_poles: int, *, numerator: Tunable = None, denominator: Tunable = None
    ) -> None:
        zeros = as_count("n_zeros", n_zeros)
        poles = as_count("n_poles", n_poles)
        if zeros > poles:
            raise InputError(
                f"a TransferFunction with {zeros} zeros and {poles} poles is improper; add poles"
            )
        start = denominator.initial if isinstance(denominator, Parameter) else denominator
        first = 1.0 if start is None else as_array("denominator", start).flat[0]
        if not first:
            raise InputError(
                "the first coefficient of the denominator must not be zero; leave out the leading zeros"
            )
        free = Structure.from_mask([np.arange(poles + 1) > 0], first * np.eye(1, poles + 1))
        vars(self)["arguments"] = (
            argument("numerator", numerator, (zeros + 1,)),
            argument("denominator", denominator, (poles + 1,), structure=free),
        )

    def matrix(self, values: Values) -> Array:
        top, bottom = (values[name] / values["denominator"][0] for name in ("numerator", "denominator"))
        K = np.eye(len(bottom), k=-1, dtype=np.result_type(top, bottom))
        K[0, len(bottom) - len(top) :] = top
        K[0, 1:] -= K[0, 0] * bottom[1:]
        K[1:2, 1:] = -bottom[1:]
        return K

    def drawn(self, draw: Draw) -> Values:
        rates = (-draw.rates(-1.5, 1.5, each.shape[0] - 1) for each in self.arguments)
        top, bottom = (
            np.atleast_1d(np.poly(np.exp(roots * draw.dt) if draw.dt else roots)) for roots in rates
        )
        return {"numerator": draw.direction[0, 0] * top, "denominator": bottom}

    def like(self, gain: Array) -> Values:
        A = gain[1:, 1:]
        bottom, closed = (np.poly(X) if len(A) else np.ones(1) for X in (A, A - gain[1:, :1] @ gain[:1, 1:]))
        return {
            "numerator": (closed + (gain[0, 0] - 1) * bottom)[-self.arguments[0].shape[0] :],
            "denominator": bottom,
        }


class StateSpace(Block):
    """Any controller of an order, with the parameters ``A``, ``B``, ``C`` and ``D``.

    Parameters
    ----------
    order : int
        The number of states.
    shape : (outputs, inputs)
        The numbers of outputs and of inputs.
    strictly_proper : bool
        Whether D is zero.
    structure : Structure or boolean array, optional
        The free entries of ``[[D, C], [B, A]]``.

    See Also
    --------
    TransferFunction, Custom

    Examples
    --------
    >>> stabman.blocks.StateSpace(2, shape=(1, 3), strictly_proper=True).shape
    (1, 3)
    """

    gains = ("matrix",)
    continuous = False

    def __init__(
        self,
        order: int,
        *,
        shape: tuple[int, int] = (1, 1),
        strictly_proper: bool = False,
        structure: StructureLike | None = None,
    ) -> None:
        shape = as_shape(shape)
        free = controller_structure(structure, as_count("order", order), *shape, strictly_proper)
        vars(self).update(shape=shape, arguments=(argument("matrix", None, free.shape, structure=free),))

    def matrix(self, values: Values) -> Array:
        return values["matrix"]

    def drawn(self, draw: Draw) -> Values:
        m, p = self.shape
        normal = draw.random.standard_normal
        rates = draw.rates(-1.5, 1.5, self.arguments[0].shape[0] - m)
        if draw.dt:
            A = np.exp(-rates * draw.dt)
            rates = -np.expm1(-rates * draw.dt)
        else:
            A = -rates
            rates = rates
        B = normal((len(A), p))
        B /= np.linalg.norm(B, axis=1, keepdims=True)
        return {
            "matrix": gain_of(
                np.diag(A), rates[:, None] * B, draw.direction @ B.T * normal(len(A)), draw.direction
            )
        }

    def scaled(self, values: Values, factor: float) -> Values:
        return {
            "matrix": np.vstack(
                [factor * values["matrix"][: self.shape[0]], values["matrix"][self.shape[0] :]]
            )
        }

    def like(self, gain: Array) -> Values:
        return {"matrix": gain}

    def named(self, values: Values) -> Values:
        return dict(zip("ABCD", self.system(values, 0), strict=True))

    def unnamed(self, values: Mapping[str, MatrixLike]) -> Mapping[str, MatrixLike]:
        if set(values) != set("ABCD"):
            raise InputError(
                f"a StateSpace block starts from all of A, B, C and D, not from {', '.join(values)}"
            )
        like = self.named({"matrix": np.zeros(self.arguments[0].shape)})
        return {"matrix": gain_of(*(shaped(name, values[name], like[name].shape) for name in "ABCD"))}

    def __repr__(self) -> str:
        return f"StateSpace({self.arguments[0].shape[0] - self.shape[0]}, shape={self.shape})"


class Custom(Block):
    """A block of your own, whose matrices are a function of its parameters.

    Give parameters an initial value or bounds where you can. The random starts have no other way to know
    their size.

    Parameters
    ----------
    function : callable
        A function from the parameters to ``(A, B, C, D)``, written in ``autograd.numpy``.
    **parameters : float, array_like, Parameter or None
        Each argument of the function: a fixed number or array, a `Parameter`, or None for a number to tune.

    See Also
    --------
    StateSpace, TransferFunction

    Examples
    --------
    >>> lag = stabman.blocks.Custom(lambda a: (-a, a, 1, 0), a=stabman.Parameter(1, bounds=(0.1, 10)))
    >>> lag.shape
    (1, 1)
    """

    continuous = False
    linear = False
    _function: Callable[..., Sequence[MatrixLike]]

    def __init__(self, function: Callable[..., Sequence[MatrixLike]], /, **parameters: Tunable) -> None:
        if not callable(function):
            raise InputError(
                f"a Custom block needs a function of its parameters, not {type(function).__name__}"
            )
        shapes: dict[str, tuple[int, ...]] = {}
        for name, value in parameters.items():
            if isinstance(value, Parameter):
                shapes[name] = value.shape
            else:
                shapes[name] = () if value is None else as_array(name, value).shape
        vars(self).update(
            _function=function,
            arguments=tuple(argument(name, value, shapes[name]) for name, value in parameters.items()),
        )
        trial = {each.name: self._random(each, np.random.default_rng(0), 1.0) for each in self.arguments}
        found = function(**{name: X[()] for name, X in trial.items()})
        if not isinstance(found, Sequence) or len(found) != 4:
            raise InputError("the function of a Custom block must return (A, B, C, D)")
        A, B, C, D = (np.asarray(X, float) for X in found)
        n = math.isqrt(A.size)
        vars(self)["shape"] = shape = (C.size // n, B.size // n) if n else np.atleast_2d(D).shape
        if (n * n, n * shape[1], n * shape[0]) != (A.size, B.size, C.size) or D.size not in (
            1,
            math.prod(shape),
        ):
            raise InputError(
                f"the A, B, C and D of a Custom block do not fit: their shapes are {A.shape}, {B.shape}, "
                f"{C.shape} and {D.shape}; expected (n, n), (n, inputs), (outputs, n) and (outputs, inputs)"
            )

    def matrix(self, values: Values) -> Array:
        found = self._function(**{name: X if isbox(X) else X[()] for name, X in values.items()})
        A, B, C, D = (anp.ravel(X if isbox(X) else anp.array(X)) * 1.0 for X in found)
        m, p = self.shape
        n = math.isqrt(anp.size(A))
        rows = (
            (anp.reshape(D + np.zeros(m * p), (m, p)), anp.reshape(C, (m, n))),
            (anp.reshape(B, (n, p)), anp.reshape(A, (n, n))),
        )
        return anp.concatenate([anp.concatenate(row, axis=1) for row in rows])

    def slopes(self, values: Values, name: str) -> Array:
        def matrix(value: Array) -> Array:
            return self.matrix(values | {name: value}) + 0 * anp.sum(value)

        try:
            try:
                forward = autograd.make_jvp(matrix)(values[name])
                return np.array(
                    [forward(step)[1] for step in np.eye(values[name].size).reshape(-1, *values[name].shape)]
                )
            except NotImplementedError:  # autograd has more rules in reverse
                whole = autograd.jacobian(matrix)(values[name])
                return np.moveaxis(whole.reshape(*whole.shape[:2], -1), 2, 0)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"autograd cannot differentiate a Custom block in {name}; write its function in "
                f"autograd.numpy"
            ) from error

    def drawn(self, draw: Draw) -> Values:
        sizes = (1.0, draw.frequency, 1 / draw.frequency, norm(draw.direction))
        return {each.name: self._random(each, draw.random, draw.random.choice(sizes)) for each in self.tuned}

    @staticmethod
    def _random(each: Argument, random: np.random.Generator, size: float) -> Array:
        """A value around the initial one, or else between the bounds, or else of about this size."""
        if not isinstance(each.given, Parameter):
            return each.given
        low, high = each.given.bounds
        start = each.given.initial
        fraction = random.uniform(size=each.shape)
        if start is None and np.isfinite(low + 0 * fraction).all() and np.isfinite(high).all():
            return np.asarray(
                low * (high / low) ** fraction if (low > 0).all() else low + fraction * (high - low)
            )
        if start is None or not start.any():
            start = size * random.choice([1, 1, -1], each.shape)
        else:
            start = start
        value = start * 10 ** (2 * fraction - 1)
        return np.asarray(np.clip(np.where((value < low) | (value > high), -value, value), low, high))

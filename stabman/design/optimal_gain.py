"""The optimal structured LQR gain as a differentiable function of the plant and the weights."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..checks import Array
from ..costs.quadratic.sensitivity import Sensitivity
from ..costs.quadratic.trace import Quadratic
from ..errors import StabmanError
from ..geometry.design_problem import as_design_problem
from ..geometry.structure import Structure, StructureLike, space_of
from ..linalg.dense import norm
from ..linalg.frameworks.dispatch import applied
from ..linalg.frameworks.operation import Operation, Shape, TensorLike
from ..optimizers.result import Status
from ..systems.plant import Plant
from .criteria.regulation import Regulation
from .lqr import design_lqr

NEWTON_STEPS = 10
#: A gain is at the optimum if Newton's step is below this fraction of it.
CONVERGED = 1e-11
#: After a step below this fraction the gain is there too, as Newton's method converges quadratically.
CONVERGING = 1e-7
#: A Newton step may raise the cost by this fraction, which is rounding.
ROUNDING = 1e-10
WEIGHTS = "Q", "R", "covariance"


def optimal_gain(
    A: TensorLike,
    B: TensorLike,
    Q: TensorLike,
    R: TensorLike,
    *,
    C: TensorLike | None = None,
    N: TensorLike | None = None,
    covariance: TensorLike | None = None,
    structure: StructureLike | None = None,
    dt: float | bool = 0,
    initial: TensorLike | None = None,
) -> tuple[Array, Array]:
    r"""Compute the gain and the cost of `design_lqr`, with derivatives under autograd, JAX and PyTorch.

    .. math:: K^\star = \arg\min_K \operatorname{trace}(P_K \Sigma), \qquad u = -K C x .

    Both results have first derivatives in reverse mode, in all seven matrices. They come from the implicit
    function theorem, at the cost of two Newton systems. Under JAX the function also runs inside ``jit`` and
    ``vmap``. Any matrix may have a leading batch axis, which the results then have too.

    Parameters
    ----------
    A, B, C : arrays
        The plant. Without C the whole state is measured.
    Q, R, N, covariance : arrays
        As in `design_lqr`. Only the symmetric parts of Q, R and the covariance count.
    structure : Structure or boolean array, optional
        The entries of the gain that are free. By default all are.
    dt : float or bool
        0 for continuous time; True or a sample time for discrete time.
    initial : array, optional
        A warm start, such as the gain of the last call. It keeps the result in one local minimum.

    Returns
    -------
    K : array of shape (m, p)
    cost : array of shape ()
        Both are arrays of the arguments' framework, in single precision if those are.

    Raises
    ------
    StabilizationError
        If no stabilizing gain is found.
    StabmanError
        When a derivative is asked for that does not exist: the minimum is not isolated, or not attained.

    See Also
    --------
    design_lqr : The same design, with its report and more keywords.
    solve_lyapunov : The cost of a fixed gain, under the same frameworks.

    Examples
    --------
    >>> import autograd
    >>> A, B = [[1.1, 0.3], [0, 0.9]], [0, 1]
    >>> cost = lambda R: stabman.optimal_gain(A, B, 1, R, dt=True)[1]
    >>> print(f"{cost(1.0):.4f} {autograd.grad(cost)(1.0):.4f}")
    11.2845 1.7304
    """
    named = {"A": A, "B": B, "Q": Q, "R": R, "C": C, "N": N, "covariance": covariance, "initial": initial}
    arguments = {name: X for name, X in named.items() if X is not None or name in "ABQR"}
    outputs = applied(_OptimalGain(tuple(arguments), structure, dt), arguments)  # type: ignore[arg-type]
    return outputs[0], outputs[1]


class _OptimalGain(Operation):
    """`optimal_gain` as an operation.

    Its outputs are the gain, the cost, and a flag that is 1 if the infimum is attained with no mode set
    aside.
    """

    def __init__(self, names: tuple[str, ...], structure: StructureLike | None, dt: float | bool) -> None:
        self._names = names
        self._structure = structure
        self._dt = dt

    def shapes(self, inputs: Sequence[Shape]) -> list[Shape]:
        sizes = dict(zip(self._names, map(math.prod, inputs), strict=True))
        n = max(math.isqrt(sizes["A"]), 1)
        return [(sizes["B"] // n, sizes.get("C", n * n) // n), (), ()]

    def _problem(self, inputs: Sequence[Array]) -> tuple[Plant, dict[str, Array]]:
        """The plant, and the other arguments by their names."""
        named = dict(zip(self._names, inputs, strict=True))
        for name in WEIGHTS:
            if (X := named.get(name)) is not None and X.ndim == 2 and len(X) == X.shape[1]:
                named[name] = (X + X.T) / 2
        return Plant(named.pop("A"), named.pop("B"), named.pop("C", None), dt=self._dt), named

    def _regulation(self, plant: Plant, named: dict[str, Array]) -> Regulation:
        design_problem = as_design_problem(plant, self._structure, 0, False)
        weights = map(named.get, ("Q", "R", "N", "covariance"))
        return Regulation.checked(design_problem, *weights, signed=True)  # type: ignore[arg-type]

    def forward(self, inputs: Sequence[Array]) -> list[Array]:
        plant, named = self._problem(inputs)
        if (initial := named.get("initial")) is not None and isinstance(self._structure, Structure):
            named["initial"] = self._structure.project(
                initial
            )  # it may have been rounded to single precision
        design = design_lqr(plant, **named, structure=self._structure, method="dense")  # type: ignore[arg-type]
        is_attained = (
            design.status not in (Status.UNBOUNDED_GAIN, Status.STABILITY_BOUNDARY) and not design.set_aside
        )
        if is_attained and (found := _polished(self._regulation(plant, named), design.gain)) is not None:
            return [found.cost.gramian.loop.K, np.array(found.cost.value), np.array(1.0)]
        return [design.gain, np.array(design.cost), np.array(float(is_attained))]

    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> list[Array]:
        K, _, is_attained = outputs
        on_gain, on_cost, _ = cotangents
        if not is_attained:
            raise StabmanError(
                "the optimal gain has no derivative, as the infimum is not attained: the cost keeps "
                "falling towards the stability boundary or an infinite gain, or a mode stays on that "
                "boundary. Weight and excite every mode, and weight every input"
            )
        regulation = self._regulation(*self._problem(inputs))
        K = regulation.design_problem.structure.project(K)
        # Only a gain that was rounded to single precision needs Newton's steps again.
        is_rounded = np.array_equal(outputs[0], outputs[0].astype(np.float32))
        at = (_polished(regulation, K) if is_rounded else None) or _sensitivity(regulation, K)
        V = None if at is None or (on_gain.any() and not at.is_regular) else at.newton(on_gain)
        if at is None or V is None:
            raise StabmanError(
                "the optimal gain has no derivative, as the cost's Hessian is singular there. Other gains "
                "are as good, as with a redundant sensor or input, or a state that the covariance never "
                "excites. Leave the redundant entries out of the structure"
            )
        slopes = at.of_cost()._asdict()
        changes = at.along(V)._asdict()
        return [
            _shaped_like(X, on_cost * slopes[name] - changes[name], name)
            if name in slopes
            else np.zeros_like(X)
            for name, X in zip(self._names, inputs, strict=True)
        ]


def _sensitivity(regulation: Regulation, K: Array) -> Sensitivity | None:
    cost = regulation.problem.evaluate(K)
    if not isinstance(cost, Quadratic):
        return None
    return Sensitivity(cost, regulation.weights[0], space_of(regulation.design_problem.structure))


def _polished(regulation: Regulation, K: Array) -> Sensitivity | None:
    """The cost at the minimum next to K, by Newton's method. None if that does not converge."""
    at = _sensitivity(regulation, K)
    for _ in range(NEWTON_STEPS):
        if at is None or (step := at.newton(at.cost.gradient)) is None:
            return None
        if norm(step) <= CONVERGED * norm(K):
            return at
        K = K - step
        before, at = at.cost.value, _sensitivity(regulation, K)
        if at is None or at.cost.value > before + ROUNDING * abs(before):
            return None
        if norm(step) <= CONVERGING * norm(K):
            return at
    return None


def _shaped_like(given: Array, slope: Array, name: str) -> Array:
    """The cotangent of an argument. A weight may have been a number, or a vector for its diagonal."""
    if name not in WEIGHTS or given.size == slope.size:
        return slope.reshape(given.shape)
    return slope.diagonal().copy() if given.ndim else np.array(slope.trace())

"""A `pymanopt.Problem` whose value and derivatives at a point share their work."""

import math
import sys
from collections.abc import Callable
from functools import partial, wraps
from typing import ParamSpec, SupportsIndex, TypeVar, cast

import numpy as np
import pymanopt
from autograd.tracer import getval

from ..checks import Array, MatrixLike
from ..errors import InputError
from ..geometry.gains import Gains, gain_set
from ..geometry.manifold import SecondOrderGains, dense_sets, design_problem_of
from ..geometry.moments.problem import MomentProblem
from ..geometry.network.manifold import NetworkGains
from ..geometry.point import Point
from ..geometry.sets import GainSet, StableSet
from ..geometry.structure import Structure, lies_on
from ..systems.moments.noise import not_covered
from ..systems.network import not_for_networks
from .evaluation import OUTSIDE, Evaluation, require_finite
from .evaluation import Known as Known  # the manual imports it from here
from .tracing import not_smooth_error, traced

Arguments = ParamSpec("Arguments")
Built = TypeVar("Built", bound=pymanopt.Problem)


class GainProblem(pymanopt.Problem):
    """The problem of a function from gains to evaluations.

    `smooth` says that the cost has a Hessian, which the evaluations then apply.
    """

    def __init__(
        self, manifold: Gains | GainSet, evaluate: Callable[[Array], Evaluation], *, smooth: bool
    ) -> None:
        manifold = Gains(manifold) if isinstance(manifold, GainSet) else manifold
        self.gains = gain_set(manifold)
        if isinstance(manifold, SecondOrderGains) and manifold.set_aside:
            evaluate = partial(_on_the_structure, manifold.structure, evaluate)
        self.evaluate = evaluate
        self.smooth = smooth
        function = pymanopt.function.numpy(manifold)
        super().__init__(
            manifold,
            function(lambda K: traced(evaluate(self.gains.array(getval(K), "the gain")), K, smooth=smooth)),
            euclidean_gradient=function(lambda K: self._inside(K).gradient.copy()),
            euclidean_hessian=function(lambda K, V: self._hessian(K, V)),
        )

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        """A problem is made of closures, so it pickles as the call that built it, where that is known."""
        if (recipe := vars(self).get("_recipe")) is not None:
            return recipe, ()
        return super().__reduce_ex__(protocol)

    @property
    def riemannian_hessian(self) -> Callable[[MatrixLike, MatrixLike], Array]:
        """pymanopt's operator, with the connection's Lyapunov solves merged into the cost's."""
        return self._covariant_hessian

    def _inside(self, K: MatrixLike) -> Evaluation:
        evaluation = self.evaluate(self.gains.checked(K))
        require_finite(evaluation)
        return evaluation

    def _hessian(self, K: MatrixLike, V: MatrixLike) -> Array:
        if not self.smooth:
            raise not_smooth_error()
        return self._inside(K).hessian(self.gains.array(V))

    def _covariant_hessian(self, K: MatrixLike, V: MatrixLike) -> Array:
        if not self.smooth or (metric := self.gains.metric(self.gains.member(K))) is None:
            return self.manifold.to_tangent_space(K, self._hessian(K, V))
        at = self._inside(K)
        return metric.vector(at.covariant_hessian(self.gains.array(V), metric, metric.vector(at.gradient)))


def _on_the_structure(structure: Structure, evaluate: Callable[[Array], Evaluation], K: Array) -> Evaluation:
    """A gain off the structure may feed back a mode that is set aside, and then its cost is infinite."""
    return evaluate(K) if lies_on(structure, K) else OUTSIDE


def picklable(build: Callable[Arguments, Built]) -> Callable[Arguments, Built]:
    """Let the problems of a public function remember its arguments, so that they pickle."""

    @wraps(build)
    def remembering(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Built:
        problem = build(*arguments, **keywords)
        # The caller may go on to change an array, and the problem has made its own copy.
        kept = [_snapshot(each) for each in arguments]
        named = {name: _snapshot(each) for name, each in keywords.items()}
        vars(problem)["_recipe"] = partial(cast(Callable[..., Built], remembering), *kept, **named)
        return problem

    return remembering


def _snapshot(argument: object) -> object:
    if isinstance(argument, list):
        return [_snapshot(each) for each in argument]
    return argument.copy() if isinstance(argument, np.ndarray) else argument


def memoized(
    manifold: SecondOrderGains | StableSet, build: Callable[[Point], Evaluation]
) -> Callable[[Array], Evaluation]:
    """The cost that is `build(point)` at stabilizing gains, kept while the manifold keeps the point."""
    gains: StableSet = dense_sets(manifold)[0] if isinstance(manifold, Gains) else manifold

    def evaluate(K: Array) -> Evaluation:
        point = gains.point(K)
        if build not in point.memo:
            evaluation = build(point) if point.loop.stable else OUTSIDE
            least = 0.0 if evaluation.never_negative else -sys.float_info.max
            point.memo[build] = evaluation if least <= evaluation.value < math.inf else OUTSIDE
        return cast(Evaluation, point.memo[build])

    return evaluate


def require_manifold(manifold: object, *, modes: bool = False) -> SecondOrderGains:
    """The argument, if it is a manifold of stabilizing gains. `modes` admits one of second moments."""
    if isinstance(manifold, NetworkGains):
        raise not_for_networks("this cost")
    if not isinstance(manifold, SecondOrderGains):
        raise InputError(
            f"expected StabilizingGains(plant, ...) as first argument, not {type(manifold).__name__}"
        )
    if not modes and isinstance(design_problem_of(manifold), MomentProblem):
        raise not_covered("this cost")
    return manifold

"""Kalman estimators with a structure, as regulators of the dual plant."""

from __future__ import annotations

from collections.abc import Callable

import autograd.numpy as anp
import numpy as np
import pymanopt
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ..checks import Array, MatrixLike, Seed, as_choice, as_matrix, shape_error
from ..costs.combined import Over
from ..errors import InputError, StabilizationError
from ..geometry.structure import Structure, StructureLike, transposed
from ..optimizers.base import Callback, OptimizerLike
from ..optimizers.box import BoundsLike, as_pair
from ..optimizers.constraints import Constraint, Constraints, listed
from ..systems.dynamic import HasGain
from ..systems.estimators import Dual, Estimation, Form
from ..systems.lists import PerPlant, as_plants, for_each
from ..systems.plant import Plant, Plants
from .backends.dual import DualBackend, reword
from .request import Method, checked_request
from .result import Design
from .router import designed


def design_kalman(
    plant: Plants,
    W: PerPlant,
    V: PerPlant,
    *,
    N: PerPlant | None = None,
    form: Form = "predictor",
    structure: StructureLike | None = None,
    weight: PerPlant | None = None,
    over: Over = "worst",
    bounds: BoundsLike | None = None,
    margin: float = 0,
    constraints: Constraints | None = None,
    target: float | None = None,
    initial: MatrixLike | HasGain | None = None,
    optimizer: OptimizerLike | None = None,
    starts: int | None = None,
    seed: Seed = 0,
    max_time: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    accuracy: float = 1e-3,
    method: Method | None = None,
) -> Design:
    r"""Design an estimator gain L on a structure that locally minimizes the error's total variance.

    .. math:: \hat x^+ = A \hat x + B u + L (y - C \hat x - D u)

    That is the predictor, and in continuous time the only form. The filter corrects the present estimate by
    ``L (y - C x - D u)``, where x is its prediction. A sparse network gets a distributed estimator.

    Parameters
    ----------
    plant : Plant, or a list of them
        A list asks for one gain that serves them all.
    W : array_like
        The covariance of the noise on the state, or of w where the plant has ``B1``.
    V : array_like
        The covariance of the noise on the measurement.
    N : array_like, optional
        The cross covariance of the two noises.
    form : {"predictor", "filter"}
        The predictor is python-control's ``dlqe``, and the filter is the current estimator of MATLAB's
        ``kalman``. With a structure, neither gain can be had from the other.
    structure : Structure or boolean array, optional
        The free entries of L, which has the shape ``(states, measurements)``.
    weight : array_like, optional
        The cost is ``trace(weight covariance)``. By default it is the identity.
    over, bounds, margin, constraints, target, initial, optimizer, starts, seed, max_time, n_jobs
        As in `design_lqr`, with L as the gain.
    progress, callback, accuracy, method
        As in `design_lqr`.

    Returns
    -------
    Design
        Its `gain` is L, and its `estimator` is the system from ``(u, y)`` to the estimate.

    Raises
    ------
    StabilizationError
        If the plant is not detectable, or no stable estimator is found on the structure.
    InputError
        If the noise covariances are not positive semidefinite.

    See Also
    --------
    design_lqr : The dual problem.

    Examples
    --------
    >>> plant = stabman.Plant([[1, 1], [0, 1]], B=[0, 1], C=[1, 0], dt=True)
    >>> stabman.design_kalman(plant, W=1, V=1, form="filter").gain.round(3)
    array([[0.822],
           [0.422]])
    """
    keywords = dict(locals())
    plants = as_plants(plant)
    if not all(isinstance(each, Plant) for each in plants):
        raise InputError(
            "the plant has noise or modes, which design_kalman does not take; give a plain Plant"
        )
    as_choice("form", form, "predictor", "filter")
    *noises, weights = (for_each(name, keywords.pop(name), len(plants)) for name in ("W", "V", "N", "weight"))
    estimations = [Estimation(each, W, V, N, form) for each, W, V, N in zip(plants, *noises, strict=True)]
    duals = [estimation.dual(own) for estimation, own in zip(estimations, weights, strict=True)]
    for name, (first, *others) in zip(Dual._fields, zip(*duals, strict=True), strict=True):
        # What all plants share is given once, as a list of numbers would be read as one diagonal matrix.
        keywords[name] = first if all(other is first for other in others) else [first, *others]

    shape = plants[0].n_states, plants[0].n_measurements
    del keywords["form"]
    keywords["structure"] = _transposed("structure", structure, shape)
    keywords["initial"] = _transposed(
        "initial", getattr(keywords["initial"], "gain", keywords["initial"]), shape
    )
    pair = as_pair(bounds, shape)
    if isinstance(pair, tuple | list):
        keywords["bounds"] = tuple(
            side if np.isscalar(side) else _transposed("a bound", side, shape) for side in pair
        )
    keywords["constraints"] = [_on_the_dual(each, shape) for each in listed(constraints)]
    try:
        request = checked_request("design_lqr", **keywords)
        return designed(request, lambda backend: DualBackend(regulator=backend, estimations=estimations))
    except StabilizationError as error:
        reword(error)
        raise


def _transposed(name: str, value: StructureLike | None, shape: tuple[int, int]) -> StructureLike | None:
    """A matrix or a structure like L, as one like the dual's gain."""
    if value is None:
        return None
    if not isinstance(value, Structure) and not scipy.sparse.issparse(value):
        return as_matrix(name, value, *shape, finite=False).T
    if (given := np.shape(value)) != shape:  # type: ignore[arg-type]
        raise shape_error(name, given, *shape)
    return transposed(value) if isinstance(value, Structure) else scipy.sparse.csr_array(value).T


def _on_the_dual(constraint: Constraint, shape: tuple[int, int]) -> Constraint:
    """A constraint on L, as one on its transpose."""
    order = np.arange(shape[0] * shape[1]).reshape(shape).T.ravel()

    def of_dual(function: Callable[[Array], MatrixLike]) -> Callable[[Array], MatrixLike]:
        return lambda K: function(anp.transpose(K))

    if isinstance(constraint, LinearConstraint):
        matrix = scipy.sparse.csr_array(constraint.A)
        return LinearConstraint(
            matrix[:, order] if matrix.shape[1] == len(order) else matrix, constraint.lb, constraint.ub
        )
    if isinstance(constraint, NonlinearConstraint):
        jacobian = constraint.jac
        if callable(jacobian):
            jacobian = lambda K: np.reshape(constraint.jac(K.T), (-1, len(order)))[:, order]  # noqa: E731
        return NonlinearConstraint(of_dual(constraint.fun), constraint.lb, constraint.ub, jacobian)
    function, limit = constraint
    if isinstance(function, pymanopt.Problem):
        raise InputError(
            "a constraint of design_kalman is a problem on a regulator's gains; give a function of L"
        )
    return of_dual(function) if callable(function) else function, limit

"""LQR on a sparse plant that cannot be made dense: which method serves which problem."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse

from ..checks import Array, MatrixLike, as_matrix, as_positive, as_weight
from ..costs.network.weights import regulator_cost
from ..geometry.design_problem import PerPlant, as_design_problem
from ..geometry.network.gains import NetworkGeometry
from ..geometry.structure import StructureLike
from ..optimizers.box import BoundsLike
from ..optimizers.constraints import Constraints
from ..search.constraints import as_design_constraints
from ..search.fidelity.reduction import search_any_size
from ..search.options import Options
from ..systems.forms import realization_of
from ..systems.matrices import MOST_DENSIFIED_STATES, MOST_PORTS, is_identity
from ..systems.plant import Plant, replaced
from ..systems.weights import thin_root
from .criteria.criterion import design_task
from .criteria.h2_norm import H2Norm
from .few_inputs import cost_channels, design_riccati
from .network import design_network, require_plain
from .result import Design, delivered


class LQRExtras(NamedTuple):
    """The keywords of `design_lqr` beyond the plain problem."""

    order: int
    strictly_proper: bool
    margin: float
    constraints: Constraints | None
    max_input_energy: float | None
    bounds: BoundsLike | None
    target: float | None


def needs_sparse_lqr(plant: Plant) -> bool:
    """Whether a plant is too large for the dense cost, or has algebraic equations."""
    if not scipy.sparse.issparse(plant.A):
        return False
    return plant.n_states > MOST_DENSIFIED_STATES or len(realization_of(plant).A) < plant.n_states


def design_sparse_lqr(
    plant: Plant,
    Q: PerPlant,
    R: PerPlant,
    N: PerPlant | None,
    covariance: PerPlant | None,
    structure: StructureLike | None,
    extras: LQRExtras,
    accuracy: float,
    options: Options,
) -> Design:
    """With few inputs and a weight of low rank the answer is exact, and otherwise it is sampled."""
    Q, R, N, covariance = (cast(MatrixLike, each) for each in (Q, R, N, covariance))
    n, m = plant.B.shape
    is_plain = structure is None and not (
        extras.order or extras.strictly_proper or extras.margin or extras.constraints
    )
    is_plain = is_plain and extras.max_input_energy is None and extras.bounds is None
    is_large = n > MOST_DENSIFIED_STATES
    C = thin_root("Q", Q, n) if is_large and m <= MOST_PORTS else None
    if C is not None and is_plain and is_identity(plant.C):
        return design_riccati(plant, C, R, N, covariance, options)
    if C is not None and plant.n_measurements <= MOST_PORTS - len(C) - m and extras.max_input_energy is None:
        root = thin_root("covariance", covariance, n)
        if root is not None and len(root) + m <= MOST_PORTS:
            return _through_h2(plant, C, R, N, root, structure, extras, options)

    require_plain(
        **{
            "a controller with states": extras.order or extras.strictly_proper,
            "max_input_energy": extras.max_input_energy is not None,
        },
        margin=extras.margin,
        constraints=extras.constraints,
    )
    cost = regulator_cost(NetworkGeometry.of(plant, structure, covariance), Q, R, N)
    return design_network("LQR", plant, cost, options, extras.bounds, accuracy, extras.target)


class _SquaredH2(H2Norm):
    """The LQR cost, where w gives the initial state and z the weighted signals."""

    name = "LQR"


def _through_h2(
    plant: Plant,
    C: Array,
    R: MatrixLike,
    N: MatrixLike | None,
    root: Array,
    structure: StructureLike | None,
    extras: LQRExtras,
    options: Options,
) -> Design:
    """With few ports on every side the cost is a squared H2 norm, and reduced models serve."""
    n, m = plant.B.shape
    C1, D12 = cost_channels(
        C, as_weight("R", R, m), np.zeros((n, m)) if N is None else as_matrix("N", N, n, m)
    )
    B1 = root.T if plant.E is None else plant.E @ root.T
    weighted = replaced(plant, B1=B1, C1=C1, D11=None, D12=D12, D21=None)
    design_problem = as_design_problem(weighted, structure, extras.order, extras.strictly_proper)
    target = (
        None
        if extras.target is None
        else as_positive("target", extras.target, zero=True, infinite=True) ** 0.5
    )
    limits = as_design_constraints(design_problem, extras.bounds, extras.margin, extras.constraints, target)
    cost = _SquaredH2(design_problem, "worst", limits)
    found = search_any_size(design_task(cost), options)

    # The other minima are left out, as they would be judged by the norm.
    history = [replace(record, cost=record.cost**2) for record in found.history]
    reports = tuple(each._replace(multiplier=2 * found.cost * each.multiplier) for each in found.limits)
    return delivered(
        cost, replace(found, cost=found.cost**2, history=history, limits=reports, minima=found.minima[:1])
    )

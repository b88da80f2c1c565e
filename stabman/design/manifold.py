"""The public constructor of the manifold. It lies above the search, which a random point needs."""

from __future__ import annotations

from typing import Literal, cast

from ..checks import MatrixLike, Seed, as_choice
from ..geometry.design_problem import as_design_problem
from ..geometry.hidden_modes import without_fixed_modes
from ..geometry.manifold import SecondOrderGains
from ..geometry.moments.problem import moment_problem
from ..geometry.network.manifold import NetworkGains
from ..geometry.sets import MetricLike
from ..geometry.structure import StructureLike
from ..systems.forms import dense_form
from ..systems.lists import AnyPlants, PerPlant, Timing, as_plants, has_moments
from ..systems.moments.noise import not_covered
from ..systems.moments.system import as_discount
from ..systems.plant import Plant, Plants
from .router import anchors_of, network_anchor, network_in


class StabilizingGains(SecondOrderGains):
    r"""The gains on a structure that stabilize a plant, as a pymanopt manifold.

    A point is the ``(m, p)`` array K of ``u = -K y``. With ``F = A - B K C`` the metric is

    .. math:: \langle U, V \rangle_K = \operatorname{trace}(U' \Theta V C Y C'), \qquad
              Y = L(F, \Sigma + C'K' \Sigma_2 K C),

    after Talebi and Mesbahi, "Policy Optimization over Submanifolds for Linearly Constrained
    Feedback Synthesis". On a network the points are sparse, and Y is sampled on seeded probes.

    Parameters
    ----------
    plant : Plant, or a list of them
        A list gives the gains that stabilize them all, with the mean of their metrics.
    structure : Structure or boolean array, optional
        The entries of the gain that are free. By default all are.
    order : int
        The controller's number of states. A point is then ``[[Dk, Ck], [Bk, Ak]]``.
    strictly_proper : bool
        Whether Dk is zero.
    covariance : array_like, optional
        The covariance Sigma of the plant's initial state; the identity by default. `lqr_problem` uses it too.
    metric : {"lyapunov", "euclidean", "km"}, or a function
        "km" is the Krishnaprasad-Martin metric, which does not depend on the basis of the controller's
        states. A function ``metric(K, U, V)`` must be written in ``autograd.numpy``.
    input_weight, gain_covariance : array_like, optional
        Theta (positive definite) and Sigma_2, both with a row for each of the gain's. They change the metric,
        never a cost.
    seed : int or Generator, optional
        The seed of random points and vectors. Without it they follow ``numpy.random.seed``, as in pymanopt.
    discount, horizon, common_gain
        As in `design_lqr`. With these, or a noisy, jumping or periodic plant, the gains are the mean-square
        stabilizing ones, and Y has the second moments of each mode.
    method : {"dense", "sampled"}, optional
        "sampled" treats any plant as a network, and "dense" makes one of up to 5000 states dense. By default
        a sparse plant of more than 1000 states and 200 inputs or outputs is sampled.
    set_aside : bool
        Leave out the modes on the stability boundary that no gain moves, and list them in the attribute
        `set_aside`. A cost that sees and excites such a mode is refused.

    See Also
    --------
    lqr_problem, custom_problem, Structure

    Examples
    --------
    >>> M = stabman.StabilizingGains(stabman.Plant(1, 1))  # x' = x + u
    >>> M.contains(2), M.contains(0.5)
    (True, False)
    >>> round(float(M.dist(2, 5)), 6)
    1.414214
    """

    def __init__(
        self,
        plant: AnyPlants,
        structure: StructureLike | None = None,
        *,
        order: int = 0,
        strictly_proper: bool = False,
        covariance: PerPlant | None = None,
        metric: MetricLike = "lyapunov",
        input_weight: MatrixLike | None = None,
        gain_covariance: MatrixLike | None = None,
        seed: Seed = None,
        discount: float | None = None,
        horizon: int | None = None,
        common_gain: bool = False,
        method: Literal["dense", "sampled"] | None = None,
        set_aside: bool = False,
    ) -> None:
        plants = as_plants(plant)
        if method is not None:
            as_choice("method", method, "dense", "sampled")
            plants = tuple(dense_form(each) if isinstance(each, Plant) else each for each in plants)
        timing = Timing(as_discount(discount), horizon, common_gain).checked(plants[0].dt)
        if not has_moments(plants, timing):
            design_problem = as_design_problem(cast(Plants, plants), structure, order, strictly_proper)
            design_problem = without_fixed_modes(design_problem) if set_aside else design_problem
        elif set_aside:
            raise not_covered("set_aside")
        elif order or strictly_proper or gain_covariance is not None:
            raise not_covered("a controller with states" if gain_covariance is None else "gain_covariance")
        else:
            design_problem = moment_problem(plants, structure, timing)
        super().__init__(
            design_problem, anchors_of, covariance, metric, (input_weight, gain_covariance), seed
        )

    def __new__(
        cls, plant: AnyPlants | None = None, *arguments: object, **keywords: object
    ) -> StabilizingGains:
        """A network gets the first-order manifold, whose points are sparse."""
        if (
            cls is StabilizingGains
            and (network := network_in(plant, keywords.pop("method", None))) is not None
        ):
            return NetworkGains(network_anchor, network, *arguments, **keywords)  # type: ignore[arg-type]
        return super().__new__(cls)

    # So that help() shows the keywords.
    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]


# A network's manifold counts as one, though it inherits none of the second-order methods.
StabilizingGains.register(NetworkGains)

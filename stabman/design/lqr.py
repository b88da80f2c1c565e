"""Structured and output-feedback LQR design."""

from dataclasses import replace
from typing import Any

from ..checks import Seed, as_positive
from ..optimizers.base import Callback
from ..optimizers.result import Interrupted, Status
from .energy import LimitedRegulation
from .options import as_options
from .regulation import Regulation
from .result import Design
from .search import search
from .setting import as_setting


def design_lqr(
    plant: Any,
    Q: Any,
    R: Any,
    *,
    N: Any = None,
    covariance: Any = None,
    max_input_energy: float | None = None,
    structure: Any = None,
    order: int = 0,
    strictly_proper: bool = False,
    initial: Any = None,
    optimizer: Any = None,
    starts: int | None = None,
    seed: Seed = 0,
    max_time: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Design:
    """A stabilizing controller that locally minimizes the expected ``x'Qx + 2 x'Nu + u'Ru``.

    Parameters
    ----------
    plant : Plant, or a list of them
        A list asks for one controller that minimizes the worst cost.
    Q, R, N, covariance : array_like
        The weights, and the covariance of the initial state (the identity by default). With a list
        of plants, each may be a list of matrices too. A controller's own state starts at zero.
    max_input_energy : float, optional
        A limit on the expected sum or integral of ``u'u``, which is ``trace(K C Y C' K')``.
    structure : Structure or boolean array, optional
        Of K, or of ``[[Dk, Ck], [Bk, Ak]]``.
    order : int
        The controller's number of states; `strictly_proper` sets its Dk to zero.
    initial : array_like, Design or system, optional
        The start. It is stabilized first if need be.
    optimizer : Optimizer, optional
        One of ours or of pymanopt's, for each start.
    starts : int, optional
        By default one if `initial` is given, and otherwise as many as are cheap.
    seed : int, Generator or None
        For the random starts.
    max_time : float, optional
        Seconds, after which the best design so far is returned.
    n_jobs : int, optional
        joblib workers for the starts.
    progress : bool
        Show a progress bar.
    callback : callable, optional
        Gets each `Iteration` of each start, and ends the design by returning True.

    Raises
    ------
    StabilizationError
        If no stabilizing controller is found, or none within the energy limit.
    """
    options = as_options(initial, optimizer, starts, seed, max_time, n_jobs, progress, callback)
    setting = as_setting(plant, structure, order, strictly_proper)
    goal = Regulation.checked(setting, Q, R, N, covariance)
    if max_input_energy is None:
        return search(goal, options)
    limited = LimitedRegulation(
        goal, as_positive("max_input_energy", max_input_energy, zero=True, infinite=True)
    )
    try:  # the design without the limit is the answer if it meets the limit, and the first start if not
        free = search(goal, replace(options, deadline=(options.began + options.deadline) / 2))
    except Interrupted as interrupt:
        if interrupt.design is not None and limited.energy_at(interrupt.design.gain) > limited.limit:
            interrupt.design = None
        raise
    if limited.energy_at(free.gain) <= limited.limit and free.status is not Status.MAX_TIME:
        return free
    count = starts or (limited.default_starts() if initial is None else 1)
    return search(limited, replace(options, initial=free.gain, starts=count))

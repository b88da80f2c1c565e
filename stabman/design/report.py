"""The rows of a result's printout."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from ..checks import Array, Sparse
from ..linalg.domain import domain_of, format_eigenvalue
from ..linalg.spectrum import eigenvalues_of
from ..optimizers.result import Status
from ..search.candidate import Minimum
from ..search.verdict import LimitReport
from ..systems.statespace import StateSpace
from ..tables import Rows

#: A larger gain, or more poles than this, would not be read.
MAX_ENTRIES_SHOWN = 40
MAX_POLES_SHOWN = 8


def cost_text(cost: float, error: float) -> str:
    """A cost, with its standard error if it is sampled."""
    return f"{cost:.7g}, with a standard error of {error:.2g}" if error else f"{cost:.9g}"


def bound_text(cost: float, bound: float | None, error: float) -> str:
    """A lower bound, and how far the cost lies above it."""
    if bound is None:
        return "not known"
    distance = f"{100 * (cost - bound) / bound:.3g}%" if bound > 0 else f"{cost - bound:.3g}"
    return f"{cost_text(bound, error)} (the cost is {distance} above it)"


def status_text(status: Status, suboptimality: float | None) -> str:
    """A status. Unless the search has converged, with its meaning and what is left to gain."""
    if status is Status.CONVERGED:
        return status
    if suboptimality is None:
        return f"{status}: {status.explanation}"
    # Far from the optimum the model of the Hessian tells only that.
    distance = f"about {100 * suboptimality:.2g}%" if suboptimality < 1 else "far"
    return f"{status}: {status.explanation}. The cost is {distance} above a local optimum"


def gain_size_text(K: Array | Sparse) -> str:
    """A gain's shape and its largest entry."""
    entries = f"sparse, with {K.size} entries" if scipy.sparse.issparse(K) else "with entries"
    return f"{K.shape[0]} by {K.shape[1]}, {entries} up to {abs(K).max():.4g}"


def matrix_text(X: Array) -> str:
    """A small matrix in aligned columns, or the size of a large one."""
    if X.size > MAX_ENTRIES_SHOWN:
        return gain_size_text(X)
    cells = np.array([[f"{x + 0.0:.6g}" for x in row] for row in X.tolist()])
    widths = np.char.str_len(cells).max(axis=0)
    return "\n".join("[" + "  ".join(map(str.rjust, row, widths)) + "]" for row in cells.tolist())


def poles_text(poles: Iterable[complex]) -> str:
    """Poles, with each pair once."""
    names = [format_eigenvalue(pole) for pole in poles if pole.imag >= 0]
    return ", ".join(names[:MAX_POLES_SHOWN]) + (", ..." if len(names) > MAX_POLES_SHOWN else "")


def pole_text(margin: float, dt: float | bool) -> str:
    """Where the slowest pole of a loop with this stability margin lies."""
    return f"modulus {1 - margin:.9g}" if dt else f"real part {-margin:.6g}"


def controller_rows(controller: StateSpace) -> Rows:
    """A static gain; or a controller's poles and direct gain, and a word if it is unstable on its own."""
    if not len(controller.A):
        return [("gain", matrix_text(controller.D))]
    poles = eigenvalues_of(controller.A)
    domain = domain_of(controller.dt)
    rows = [
        ("controller poles", poles_text(poles[np.argsort(-domain.growth(poles))])),
        ("direct gain", matrix_text(controller.D)),
    ]
    if domain.margin(poles) < -1e-9 * abs(poles).max():
        rows.append(("caution", "the controller is unstable on its own, so never run it with the loop open"))
    return rows


def mode_rows(gains: Array) -> Rows:
    """The gain of each mode or step, or their number and size."""
    count, m, p = gains.shape
    if gains.size > MAX_ENTRIES_SHOWN:
        return [("gains", f"{count} of {m} by {p}, with entries up to {abs(gains).max():.4g}")]
    return [(f"gain {k}", matrix_text(K)) for k, K in enumerate(gains)]


def minima_text(minima: Sequence[Minimum], starts: int) -> str:
    """How many minima were found, and by how many starts the best."""
    tried = "1 start" if starts == 1 else f"{starts} starts"
    return f"{len(minima)} found, the best by {minima[0].count} of {tried}"


def limit_text(report: LimitReport) -> str:
    """Whether a limit is active, with its value and its multiplier."""
    if not report.met:
        state = "BROKEN"
    else:
        state = "active" if report.active else "not active"
    if scipy.sparse.issparse(report.multiplier):  # a network's, on its free entries
        report = report._replace(multiplier=scipy.sparse.csr_array(report.multiplier).data)
    if isinstance(report.multiplier, np.ndarray):
        parts = "entries" if report.name == "bounds" else "elements"
        count = np.count_nonzero(report.multiplier) if report.met else 0
        return state + (
            f" at {count} of {report.multiplier.size} {parts}, with multipliers up to "
            f"{abs(report.multiplier).max():.4g}"
            if count
            else ""
        )
    price = f", multiplier {report.multiplier:.4g}" if report.active and report.met else ""
    return f"{state}: {report.value:.6g} against {report.limit:.6g}{price}"


def shortfall_text(report: LimitReport) -> str:
    """A limit that is not met, and the best value reached."""
    if report.name == "bounds":
        return f"its entries within the bounds; the nearest is {report.value:.6g} outside"
    if report.name == "margin":
        return f"a margin of {report.limit:g}; the best has {report.value:.6g}"

    # The multiplier of a broken limit is NaN for the elements that are on or beyond theirs.
    values, limits, multipliers = (np.ravel(part) for part in (report.value, report.limit, report.multiplier))
    gaps = np.where(np.isnan(multipliers), abs(values - limits), 0.0)
    k = int(gaps.argmax())
    name = f"element {k} of {report.name}" if len(values) > 1 else report.name
    if values[k] < limits[k]:
        return f"{name} at least {limits[k]:g}; the most found is {values[k]:.6g}"
    return f"{name} at most {limits[k]:g}; the least found is {values[k]:.6g}"

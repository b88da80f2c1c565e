"""Which design method serves which keyword. The refusals and the manual's table both come from here."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..errors import Unsuited, warn
from ..optimizers.base import needs_hessian
from ..optimizers.nonsmooth.multi_fidelity import MultiFidelity
from ..systems.matrices import MAX_DENSE_STATES
from ..systems.moments.noise import ModalPlant
from .request import Request

#: The columns of the table: each method, and the plants that it is for.
METHODS = {
    "dense": "a dense plant",
    "moments": "noise, jumps, a period, a horizon or a discount",
    "low-rank": "a large plant with few inputs",
    "reduced": "a plant with a reduced model",
    "sampled": "a network",
}
YES = "yes"
NO = "no"
#: The method finds the optimum without the limit, which is the answer if it meets the limit.
IF_MET = "if met"
#: The keyword is accepted with a warning, as it can have no effect.
IDLE = "no effect"


class Row(NamedTuple):
    """Whether a request uses a keyword, and how each of `METHODS` serves it."""

    is_used: Callable[[Request], object]
    cells: tuple[str, ...]


def _has_modes(request: Request) -> bool:
    return any(isinstance(plant, ModalPlant) for plant in request.plants)


def has_levels(request: Request) -> bool:
    """Whether the search runs on a hierarchy of models."""
    is_multi_fidelity = request.goal == "design_hinf" and isinstance(request.options.optimizer, MultiFidelity)
    return request.coarse is not None or is_multi_fidelity


#: A keyword that is not here is served by every method.
TABLE = {
    "design_lqr": Row(lambda r: r.goal == "design_lqr", (YES, YES, YES, YES, YES)),
    "design_h2": Row(lambda r: r.goal == "design_h2", (YES, NO, NO, YES, YES)),
    "design_hinf": Row(lambda r: r.goal == "design_hinf", (YES, NO, NO, YES, NO)),
    "stabilize": Row(lambda r: r.goal == "stabilize", (YES, YES, NO, YES, YES)),
    "a list of plants": Row(lambda r: len(r.plants) > 1, (YES, YES, NO, YES, YES)),
    "a plant with noise or modes": Row(_has_modes, (NO, YES, NO, NO, NO)),
    "discount": Row(lambda r: r.discount < 1, (NO, YES, NO, NO, YES)),
    "horizon": Row(lambda r: r.horizon is not None, (NO, YES, NO, NO, NO)),
    "structure": Row(lambda r: r.structure is not None, (YES, YES, NO, YES, YES)),
    "set_aside": Row(lambda r: r.set_aside, (YES, NO, NO, NO, YES)),
    "order": Row(lambda r: r.order, (YES, NO, NO, YES, NO)),
    "bounds": Row(lambda r: r.bounds is not None, (YES, YES, IF_MET, YES, YES)),
    "margin": Row(lambda r: r.margin, (YES, YES, IF_MET, YES, YES)),
    "constraints": Row(lambda r: r.constraints, (YES, YES, IF_MET, YES, NO)),
    "max_input_energy": Row(lambda r: r.max_input_energy < math.inf, (YES, YES, IF_MET, NO, NO)),
    "optimizer": Row(lambda r: r.options.optimizer, (YES, YES, IDLE, YES, YES)),
    "an optimizer that needs a Hessian": Row(
        lambda r: needs_hessian(r.options.optimizer), (YES, YES, IDLE, YES, NO)
    ),
    "coarse, or a multi-fidelity optimizer": Row(has_levels, (NO, NO, NO, YES, NO)),
}


def require_served(method: str, request: Request) -> None:
    """Refuse the first keyword of the request that the method cannot serve, and warn of an idle one."""
    column = list(METHODS).index(method)
    used = {keyword: row.cells for keyword, row in TABLE.items() if row.is_used(request)}
    for keyword, cells in used.items():
        if cells[column] == NO:
            able = [name for k, name in enumerate(METHODS) if all(row[k] == YES for row in used.values())]
            raise Unsuited(
                f"{keyword} is not available for {METHODS[method]} (method={method!r}); {_way_out(able)}"
            )
    for keyword in [keyword for keyword, cells in used.items() if cells[column] == IDLE][:1]:
        warn(f"{keyword} has no effect, as method={method!r} solves equations; method='dense' would use it")


def _way_out(able: list[str]) -> str:
    if not able:
        return "no method serves it together with the other arguments, so leave one of them out"
    size = f", which takes up to {MAX_DENSE_STATES} states" if able[0] in ("dense", "moments") else ""
    return f"leave it out, or use method={able[0]!r}{size}"


def manual_table() -> str:
    """The table in Markdown."""
    rows = [("", *METHODS), ("---",) * (len(METHODS) + 1)]
    rows += [(f"`{name}`" if name.isidentifier() else name, *row.cells) for name, row in TABLE.items()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)

"""Pictures. Each function draws on `ax`, or on a new figure, and returns the axes. They need matplotlib."""

from ..checks import import_extra

import_extra("matplotlib", "plot", "stabman.plot")

from .loop import poles, singular_values, sparsity, sparsity_path
from .region import geodesic, hessian_regions, iterates, stabilizing_set
from .runs import convergence

__all__ = [
    "convergence",
    "geodesic",
    "hessian_regions",
    "iterates",
    "poles",
    "singular_values",
    "sparsity",
    "sparsity_path",
    "stabilizing_set",
]

"""The compiled kernels, if they were built. Without them everything runs on NumPy and SciPy."""

import os
from typing import TYPE_CHECKING

from ..checks import Array

if TYPE_CHECKING:
    from . import _kernels as kernels
else:
    try:
        from . import _kernels as kernels
    except ImportError:
        kernels = None

#: Matrices up to this order go to the kernels. With -1 none does.
limit: int = -1 if kernels is None or os.environ.get("STABMAN_KERNELS") == "0" else kernels.MAX_STATES

# The variable may also name a narrower set of vector instructions than the processor's widest.
if limit >= 0 and (_wanted := os.environ.get("STABMAN_KERNELS", "")) in kernels.INSTRUCTION_SETS:
    kernels.use_instruction_set(_wanted)


def schur(F: Array, discrete: bool) -> "kernels.Schur | None":
    """The kernels' Schur form, if they take this matrix and it has one."""
    if len(F) > limit:
        return None
    form = kernels.Schur(F, discrete)
    return None if form.failed else form

"""What this installation runs on."""

from __future__ import annotations

import platform
from importlib.metadata import version

import threadpoolctl

from . import compiled


def show_config() -> None:
    """Print whether small plants run on the compiled kernels or on NumPy, and the libraries in use.

    The environment variable ``STABMAN_KERNELS=0`` turns the kernels off. A network's kernels use the widest
    vector instructions that the processor has; the values ``plain`` and ``avx2`` ask for narrower ones.

    Returns
    -------
    None
        The report is printed.

    Examples
    --------
    >>> import contextlib, io
    >>> with contextlib.redirect_stdout(io.StringIO()) as report:
    ...     stabman.show_config()
    >>> report.getvalue().startswith("kernels:")
    True
    """
    if compiled.limit >= 0:
        print(f"kernels: compiled, for up to {compiled.limit} states")
        print(f"vector instructions for networks: {compiled.kernels.instruction_set()}")
    else:
        print(f"kernels: NumPy ({'none were built' if compiled.kernels is None else 'STABMAN_KERNELS is 0'})")
    libraries = (f"{name} {version(name)}" for name in ("numpy", "scipy", "pymanopt", "autograd", "daqp"))
    print(f"Python {platform.python_version()}", *libraries, sep=", ")
    for pool in threadpoolctl.threadpool_info():
        print(f"{pool['user_api']}: {pool['internal_api']} {pool['version']}, threads: {pool['num_threads']}")

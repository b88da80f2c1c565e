"""What this installation runs on."""

import platform
from importlib.metadata import version

import threadpoolctl

from . import compiled


def show_config() -> None:
    """Print whether small plants run on the compiled kernels or on NumPy, and the libraries in use.

    The environment variable ``STABMAN_KERNELS=0`` turns the kernels off.
    """
    if compiled.limit >= 0:
        print(f"kernels: compiled, for up to {compiled.limit} states")
    else:
        print(f"kernels: NumPy ({'none were built' if compiled.kernels is None else 'STABMAN_KERNELS is 0'})")
    libraries = (f"{name} {version(name)}" for name in ("numpy", "scipy", "pymanopt", "autograd", "daqp"))
    print(f"Python {platform.python_version()}", *libraries, sep=", ")
    for pool in threadpoolctl.threadpool_info():
        print(f"{pool['user_api']}: {pool['internal_api']} {pool['version']}, threads: {pool['num_threads']}")

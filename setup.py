"""The compiled kernels. Without a compiler the install goes on without them; the metadata is in setup.cfg."""

import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# C's own complex product checks every result for NaN.
flags = [] if sys.platform == "win32" else ["-O3", "-g0", "-DCYTHON_CCOMPLEX=0"]
parts = [str(part) for part in Path("stabman/linalg/kernels").iterdir()]
source = Extension(
    "stabman.linalg._kernels",
    ["stabman/linalg/_kernels.pyx"],
    depends=parts,
    include_dirs=["stabman/linalg"],
    extra_compile_args=flags,
)
(kernels,) = cythonize([source], build_dir="build/cython", quiet=True)
kernels.optional = True
setup(ext_modules=[kernels])

# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# cython: auto_pickle=False
"""The hot paths of a small plant, on SciPy's BLAS and LAPACK. `compiled` decides whether they are used.

Matrices are stored by rows. Each has a NumPy twin, which the tests compare it with.
"""

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_RECORDS_RO, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
)
from libc.math cimport INFINITY, atan, atan2, cos, exp, fabs, fmax, fmin, hypot, log, pi, pow, sin, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free, qsort
from libc.string cimport memcpy, memset
from scipy.linalg cimport cython_blas as blas
from scipy.linalg cimport cython_lapack as lapack

import numpy as np

ctypedef double complex cplx

cdef enum:
    STATES = 64  # one bit for each in `block_order`

MAX_STATES = STATES

cdef double EPS = 2.220446049250313e-16
cdef object empty = np.empty

include "kernels/arrays.pxi"
include "kernels/schur.pxi"
include "kernels/quadratic.pxi"
include "kernels/singular.pxi"
include "kernels/structured.pxi"
include "kernels/transfer.pxi"
include "kernels/level_set.pxi"
include "kernels/peaks.pxi"
include "kernels/lanes.pxi"

# Sparse matrices times blocks of probes; the twins are in `lanes.py`, `factors.py` and `relaxation.py` of `sparse`.
# A block has one row for each state and 16 columns, the SIMD lanes, so each entry of a matrix meets whole vectors.

ctypedef fused real:
    float
    double

cdef enum:
    LANES = 16


cdef extern from "kernels/lanes.h" nogil:
    ctypedef struct float_loops:
        void (*product)(int, const int*, const int*, const float*, const float*, const float*, float*) noexcept nogil
        void (*forms)(int, const int*, const int*, const float*, const float*, double*) noexcept nogil
        void (*sweep)(
            int, const int*, const int*, const float*, const float*, const int*, const int*, const float*, float*
        ) noexcept nogil
        void (*relax)(
            int, const int*, const int*, const float*, const float*, const float*, float*, double*
        ) noexcept nogil
        void (*inner_products)(
            Py_ssize_t, const int*, const int*, const float*, const float*, double, double*
        ) noexcept nogil

    ctypedef struct double_loops:
        void (*product)(int, const int*, const int*, const double*, const double*, const double*, double*) noexcept nogil
        void (*forms)(int, const int*, const int*, const double*, const double*, double*) noexcept nogil
        void (*sweep)(
            int, const int*, const int*, const double*, const double*, const int*, const int*, const double*, double*
        ) noexcept nogil
        void (*relax)(
            int, const int*, const int*, const double*, const double*, const double*, double*, double*
        ) noexcept nogil
        void (*inner_products)(
            Py_ssize_t, const int*, const int*, const double*, const double*, double, double*
        ) noexcept nogil

    const float_loops* FLOAT_LOOPS[]
    const double_loops* DOUBLE_LOOPS[]
    int widest_set()


#: The sets of instructions that this processor has, the widest last.
INSTRUCTION_SETS = ("plain", "avx2", "avx512")[: widest_set() + 1]
cdef int chosen = widest_set()


def instruction_set():
    """The name of the set in use."""
    return INSTRUCTION_SETS[chosen]


def use_instruction_set(name):
    """Run on one of `INSTRUCTION_SETS` from now on."""
    global chosen
    chosen = INSTRUCTION_SETS.index(name)


def add_product(
    const int[::1] starts, const int[::1] indices, const real[::1] data, const real[:, ::1] X,
    const real[:, ::1] base, real[:, ::1] out,
):
    """``out = base + M X`` for a CSR matrix. `base` may be None, or `out` itself."""
    cdef const real* own = NULL
    if base is not None:
        own = &base[0, 0]
    cdef int rows = starts.shape[0] - 1
    with nogil:
        if real is float:
            FLOAT_LOOPS[chosen].product(rows, &starts[0], &indices[0], &data[0], &X[0, 0], own, &out[0, 0])
        else:
            DOUBLE_LOOPS[chosen].product(rows, &starts[0], &indices[0], &data[0], &X[0, 0], own, &out[0, 0])


def quadratic_forms(const int[::1] starts, const int[::1] indices, const real[::1] data, const real[:, ::1] X):
    """``x' M x`` for each column, summed in double precision."""
    result = np.zeros(LANES)
    cdef double[::1] out = result
    cdef int rows = starts.shape[0] - 1
    with nogil:
        if real is float:
            FLOAT_LOOPS[chosen].forms(rows, &starts[0], &indices[0], &data[0], &X[0, 0], &out[0])
        else:
            DOUBLE_LOOPS[chosen].forms(rows, &starts[0], &indices[0], &data[0], &X[0, 0], &out[0])
    return result


def sweep(
    const int[::1] starts, const int[::1] indices, const real[::1] data, const real[::1] scales,
    const int[::1] sources, const int[::1] targets, const real[:, ::1] B, real[:, ::1] X,
):
    """For each row i in turn, ``X[targets[i]] = scales[i] (B[sources[i]] + M[i] X)``: a triangular solve."""
    cdef int rows = starts.shape[0] - 1
    with nogil:
        if real is float:
            FLOAT_LOOPS[chosen].sweep(
                rows, &starts[0], &indices[0], &data[0], &scales[0], &sources[0], &targets[0], &B[0, 0], &X[0, 0]
            )
        else:
            DOUBLE_LOOPS[chosen].sweep(
                rows, &starts[0], &indices[0], &data[0], &scales[0], &sources[0], &targets[0], &B[0, 0], &X[0, 0]
            )


def relax(
    const int[::1] starts, const int[::1] indices, const real[::1] data, const real[::1] scales,
    const real[:, ::1] B, real[:, ::1] X, double tolerance, int most_sweeps,
):
    """Solve ``X = scales (B + M X)`` by Gauss-Seidel sweeps from zero, and return whether they converged.

    They end once a sweep changes X by at most the fraction `tolerance`.
    """
    cdef int rows = starts.shape[0] - 1
    cdef double sums[2]
    cdef bint is_open = True
    with nogil:
        X[:, :] = 0
        while is_open and most_sweeps > 0:
            if real is float:
                FLOAT_LOOPS[chosen].relax(rows, &starts[0], &indices[0], &data[0], &scales[0], &B[0, 0], &X[0, 0], sums)
            else:
                DOUBLE_LOOPS[chosen].relax(rows, &starts[0], &indices[0], &data[0], &scales[0], &B[0, 0], &X[0, 0], sums)
            is_open = sums[0] > tolerance * tolerance * sums[1]
            most_sweeps -= 1
    return not is_open


def add_inner_products(
    const int[::1] left, const int[::1] right, const real[:, ::1] U, const real[:, ::1] V, double weight,
    double[::1] out,
):
    """``out[k] += weight <U[left[k]], V[right[k]]>``."""
    with nogil:
        if real is float:
            FLOAT_LOOPS[chosen].inner_products(left.shape[0], &left[0], &right[0], &U[0, 0], &V[0, 0], weight, &out[0])
        else:
            DOUBLE_LOOPS[chosen].inner_products(left.shape[0], &left[0], &right[0], &U[0, 0], &V[0, 0], weight, &out[0])


def factor_blocks(double[:, :, ::1] blocks, double least):
    """Overwrite the lower triangle of each block by its Cholesky factor, with the diagonal inverted.

    A pivot is kept above the fraction `least` of its diagonal entry, as sampled blocks may be indefinite.
    """
    cdef Py_ssize_t b, i, j, k, width = blocks.shape[1]
    cdef double total
    cdef double* L
    with nogil:
        for b in range(blocks.shape[0]):
            L = &blocks[b, 0, 0]
            for i in range(width):
                for j in range(i + 1):
                    total = L[i * width + j]
                    for k in range(j):
                        total -= L[i * width + k] * L[j * width + k]
                    if j < i:
                        L[i * width + j] = total * L[j * width + j]
                    else:
                        L[i * width + i] = 1 / sqrt(fmax(total, least * L[i * width + i]))


def solve_blocks(const double[:, :, ::1] factors, double[:, ::1] X):
    """Overwrite each row of X by the solution with its block, from the factors of `factor_blocks`."""
    cdef Py_ssize_t b, i, k, width = factors.shape[1]
    cdef double total
    cdef const double* L
    cdef double* x
    with nogil:
        for b in range(factors.shape[0]):
            L = &factors[b, 0, 0]
            x = &X[b, 0]
            for i in range(width):
                total = x[i]
                for k in range(i):
                    total -= L[i * width + k] * x[k]
                x[i] = total * L[i * width + i]
            for i in range(width - 1, -1, -1):
                total = x[i] * L[i * width + i]
                x[i] = total
                for k in range(i):
                    x[k] -= L[i * width + k] * total

# Sparse matrices times blocks of probes; the twins are in `sparse/lanes.py` and `sparse/factors.py`.
# A block has one row for each state and `LANES` columns, so each entry of a matrix meets a whole vector register.

ctypedef fused real:
    float
    double

cdef enum:
    LANES = 16


cdef extern from "kernels/lanes.h":
    void gather_floats(const float*, const int*, const float*, int, int, const float*, float, float*) nogil
    void gather_doubles(const double*, const int*, const double*, int, int, const double*, double, double*) nogil
    float inner_floats(const float*, const float*) nogil
    double inner_doubles(const double*, const double*) nogil


cdef inline void gather(
    const real* base, const int* indices, const real* data, int first, int last, const real* X, real scale, real* out
) noexcept nogil:
    """``out = scale (base + row X)``, for the entries of a sparse row from `first` to `last`."""
    if real is float:
        gather_floats(base, indices, data, first, last, X, scale, out)
    else:
        gather_doubles(base, indices, data, first, last, X, scale, out)


def add_product(
    const int[::1] starts, const int[::1] indices, const real[::1] data, const real[:, ::1] X,
    const real[:, ::1] base, real[:, ::1] out,
):
    """``out = base + M X`` for a CSR matrix. `base` may be None, or `out` itself."""
    cdef real zeros[LANES]
    cdef const real* own = zeros
    cdef Py_ssize_t stride = 0 if base is None else LANES, i
    if base is not None:
        own = &base[0, 0]
    with nogil:
        memset(zeros, 0, sizeof(zeros))
        for i in range(starts.shape[0] - 1):
            gather(own + i * stride, &indices[0], &data[0], starts[i], starts[i + 1], &X[0, 0], 1, &out[i, 0])


def quadratic_forms(const int[::1] starts, const int[::1] indices, const real[::1] data, const real[:, ::1] X):
    """``x' M x`` for each column, summed in double precision."""
    cdef real total[LANES]
    cdef real zeros[LANES]
    cdef int i, lane
    result = np.zeros(LANES)
    cdef double[::1] out = result
    cdef double sums[LANES]
    with nogil:
        memset(sums, 0, sizeof(sums))
        memset(zeros, 0, sizeof(zeros))
        for i in range(starts.shape[0] - 1):
            if starts[i] == starts[i + 1]:
                continue
            gather(<const real*> zeros, &indices[0], &data[0], starts[i], starts[i + 1], &X[0, 0], 1, <real*> total)
            for lane in range(LANES):
                sums[lane] += total[lane] * X[i, lane]
        for lane in range(LANES):
            out[lane] = sums[lane]
    return result


def sweep(
    const int[::1] starts, const int[::1] indices, const real[::1] data, const real[::1] scales,
    const int[::1] sources, const int[::1] targets, bint backward, const real[:, ::1] B, real[:, ::1] X,
):
    """For each row i in turn, ``X[targets[i]] = scales[i] (B[sources[i]] + M[i] X)``: a triangular solve."""
    cdef int count = starts.shape[0] - 1, step, i
    with nogil:
        for step in range(count):
            i = count - 1 - step if backward else step
            gather(
                &B[sources[i], 0], &indices[0], &data[0], starts[i], starts[i + 1], &X[0, 0], scales[i],
                &X[targets[i], 0],
            )


def add_inner_products(
    const int[::1] left, const int[::1] right, const real[:, ::1] U, const real[:, ::1] V, double weight,
    double[::1] out,
):
    """``out[k] += weight <U[left[k]], V[right[k]]>``."""
    cdef Py_ssize_t k
    with nogil:
        for k in range(left.shape[0]):
            if real is float:
                out[k] += weight * inner_floats(&U[left[k], 0], &V[right[k], 0])
            else:
                out[k] += weight * inner_doubles(&U[left[k], 0], &V[right[k], 0])

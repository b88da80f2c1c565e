# Memory and products.

cdef double* doubles(size_t count) except NULL nogil:
    cdef double* memory = <double*> calloc(count + 1, sizeof(double))
    if memory == NULL:
        with gil:
            raise MemoryError
    return memory


cdef int read(object X, double* copy, int rows, int columns) except -1:
    """Copy a matrix of any layout. A typed memoryview takes longer to make than a small product."""
    cdef Py_buffer view
    cdef int i, j
    PyObject_GetBuffer(X, &view, PyBUF_RECORDS_RO)
    cdef bint fits = view.ndim == 2 and view.shape[0] == rows and view.shape[1] == columns and holds_doubles(&view)
    for i in range(rows if fits else 0):
        for j in range(columns):
            copy[i * columns + j] = (<double*> (<char*> view.buf + i * view.strides[0] + j * view.strides[1]))[0]
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError(f"expected a {rows} by {columns} matrix of floats")
    return 0


cdef double* entries(object X, int count) except? NULL:
    """The memory of a contiguous array, for as long as the caller holds that."""
    cdef Py_buffer view
    PyObject_GetBuffer(X, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | PyBUF_WRITABLE)
    cdef double* memory = <double*> view.buf
    cdef bint fits = view.len == count * <Py_ssize_t> sizeof(double) and holds_doubles(&view)
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError(f"expected {count} floats")
    return memory


cdef inline bint holds_doubles(Py_buffer* view) noexcept:
    return view.format[0] == c"d" or (view.format[0] == c"=" and view.format[1] == c"d")


cdef inline double square(cplx x) noexcept nogil:
    return x.real * x.real + x.imag * x.imag


cdef inline cplx number(double real, double imaginary) noexcept nogil:
    cdef cplx x
    x.real, x.imag = real, imaginary
    return x


cdef inline cplx reciprocal(cplx x) noexcept nogil:
    cdef double size = 1 / square(x)
    return number(x.real * size, -x.imag * size)


cdef double dot(const double* x, const double* y, int count) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(count):
        total += x[i] * y[i]
    return total


cdef inline double frobenius(const double* x, int count) noexcept nogil:
    return sqrt(dot(x, x, count))


cdef inline void add(double* x, const double* y, double times, int count) noexcept nogil:
    cdef int i
    for i in range(count):
        x[i] += times * y[i]


cdef void product(
    char* left, char* right, int rows, int columns, int inner, double* X, double* Y, double* Z,
    double keep=0, double times=1,
) noexcept nogil:
    """``Z = times X Y + keep Z``, with "T" for a factor that is transposed."""
    cdef int x = max(inner if left[0] == c"N" else rows, 1), y = max(columns if right[0] == c"N" else inner, 1)
    if rows and columns:
        blas.dgemm(right, left, &columns, &rows, &inner, &times, Y, &y, X, &x, &keep, Z, &columns)


cdef void times_vector(
    char* how, int rows, int columns, double* X, double* v, double* z, double keep, double times
) noexcept nogil:
    """``z = times X v + keep z``, with "T" for the transpose of X."""
    cdef int one = 1
    blas.dgemv(<char*> "T" if how[0] == c"N" else <char*> "N", &columns, &rows, &times, X, &columns, v, &one, &keep, z, &one)


cdef int ascending(const void* a, const void* b) noexcept nogil:
    return ((<double*> a)[0] > (<double*> b)[0]) - ((<double*> a)[0] < (<double*> b)[0])


cdef int sorted_once(double* x, int count) noexcept nogil:
    """Sort non-negative numbers, drop those that repeat to 1e-9, and return how many are left."""
    cdef int i, kept = min(count, 1)
    qsort(x, count, sizeof(double), ascending)
    for i in range(1, count):
        if x[i] > x[kept - 1] * (1 + 1e-9):
            x[kept] = x[i]
            kept += 1
    return kept


cdef object vector_of(const double* x, int count):
    result = empty(count)
    cdef double[::1] view = result
    if count:
        memcpy(&view[0], x, count * sizeof(double))
    return result

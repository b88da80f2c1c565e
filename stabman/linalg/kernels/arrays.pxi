# Memory and products.

cdef double* doubles(size_t count) except NULL nogil:
    cdef double* memory = <double*> calloc(count + 1, sizeof(double))
    if memory == NULL:
        with gil:
            raise MemoryError
    return memory


cdef inline double square(cplx x) noexcept nogil:
    return x.real * x.real + x.imag * x.imag


cdef inline cplx number(double real, double imaginary) noexcept nogil:
    cdef cplx x
    x.real, x.imag = real, imaginary
    return x


cdef inline cplx reciprocal(cplx x) noexcept nogil:
    cdef double size = 1 / square(x)
    return number(x.real * size, -x.imag * size)


cdef double frobenius(const double* x, int count) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(count):
        total += x[i] * x[i]
    return sqrt(total)


cdef void product(
    char* left, char* right, int rows, int columns, int inner, double* X, double* Y, double* Z, double keep=0
) noexcept nogil:
    """``Z = X Y + keep Z``, with "T" for a factor that is transposed."""
    cdef double one = 1
    cdef int x = max(inner if left[0] == c"N" else rows, 1), y = max(columns if right[0] == c"N" else inner, 1)
    if rows and columns:
        blas.dgemm(right, left, &columns, &rows, &inner, &one, Y, &y, X, &x, &keep, Z, &columns)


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

# The frequency response on a Schur form.

cdef class Transfer:
    """``G(s) = C inv(s I - F) B + D``, transposed if that leaves fewer columns to solve for."""

    cdef Schur form
    cdef int n, rows, k, batch
    cdef bint wide
    #: Whether each frequency is solved with F itself, as a stiff loop may need.
    cdef public bint direct
    cdef double* memory
    # In the scaled states, and in those of the triangle.
    cdef double* B[2]
    cdef double* C[2]
    cdef double* D
    cdef cplx *X
    cdef cplx *Y
    cdef cplx *G
    cdef cplx *left
    cdef cplx *right
    cdef cplx *work

    def __cinit__(self, Schur form not None, const double[:, :] B, const double[:, :] C, const double[:, :] D):
        cdef int n = form.n, rows = max(D.shape[0], D.shape[1]), k = min(D.shape[0], D.shape[1]), i, j
        if not (B.shape[0] == C.shape[1] == n and B.shape[1] == D.shape[1] and C.shape[0] == D.shape[0] and k):
            raise ValueError("B, C and D do not fit F, or leave no input or output")
        cdef bint wide = D.shape[0] < D.shape[1]
        cdef int width = max(96 // k, 1) * k
        self.form, self.n, self.rows, self.k, self.wide, self.batch = form, n, rows, k, wide, width // k
        self.memory = doubles(
            2 * n * (k + rows) + rows * k + 2 * ((n + rows) * width + (rows + 1) * (k + 1) + 2 * (n + k + 1) ** 2)
        )
        self.B[0], self.B[1] = self.memory, self.memory + n * k
        self.C[0] = self.B[1] + n * k
        self.C[1], self.D = self.C[0] + rows * n, self.C[0] + 2 * rows * n
        self.X = <cplx*> (self.D + rows * k)
        self.Y = self.X + n * width
        self.G = self.Y + rows * width
        self.left = self.G + rows * k
        self.right, self.work = self.left + rows, self.left + rows + k
        for i in range(n):
            for j in range(k):
                self.B[0][i * k + j] = (C[j, form.order[i]] if wide else B[form.order[i], j]) * form.unit(i, wide)
            for j in range(rows):
                self.C[0][j * n + i] = (B[form.order[i], j] if wide else C[j, form.order[i]]) / form.unit(i, wide)
        for i in range(rows):
            for j in range(k):
                self.D[i * k + j] = D[j, i] if wide else D[i, j]
        product("T", "N", n, k, n, form.U[wide], self.B[0], self.B[1])
        product("N", "N", rows, n, n, self.C[0], form.U[wide], self.C[1])

    def __dealloc__(self):
        free(self.memory)

    cdef inline cplx point(self, double frequency) noexcept nogil:
        return number(cos(frequency), sin(frequency)) if self.form.discrete else number(0, frequency)

    cdef void substitute(self, const cplx* points, int count, int k, cplx* X) noexcept nogil:
        """Replace X, which has k columns for each point s, by ``inv(s I - T) X``."""
        cdef double* T = self.form.T[self.wide]
        cdef int n = self.n, width = count * k, end = self.n, top, i, j, f
        cdef cplx a, d, inverse, x, y
        while end:
            top = block_start(T, n, end)
            for i in range(top, end if end < n else top):
                if width > 8:
                    product(
                        "N", "N", 1, 2 * width, n - end, T + i * n + end, <double*> (X + end * width),
                        <double*> (X + i * width), 1,
                    )
                    continue
                for f in range(2 * width):
                    (<double*> X)[2 * i * width + f] += strided_dot(
                        T + i * n + end, <double*> (X + end * width) + f, n - end, 2 * width
                    )
            for f in range(count):
                a, d = points[f] - T[top * n + top], points[f] - T[(end - 1) * n + end - 1]
                inverse = reciprocal(a if end - top == 1 else a * d - T[top * n + top + 1] * T[(top + 1) * n + top])
                for j in range(top * width + f * k, top * width + (f + 1) * k):
                    if end - top == 1:
                        X[j] = X[j] * inverse
                    else:
                        x, y = X[j], X[j + width]
                        X[j] = (d * x + T[top * n + top + 1] * y) * inverse
                        X[j + width] = (a * y + T[(top + 1) * n + top] * x) * inverse
            end = top

    cdef void solve(self, const cplx* points, int count, int k, cplx* X) noexcept nogil:
        """`substitute`, or the same with F itself by an LU factorization for each point."""
        cdef int pivots[STATES]
        cdef int n = self.n, f, i, j, info
        cdef cplx* sides = self.work + n * n
        if not self.direct or not n:
            self.substitute(points, count, k, X)
            return
        for f in range(count):
            for i in range(n * n):
                self.work[i] = -self.form.A[not self.wide][i]  # by columns
            for i in range(n):
                self.work[i * n + i] = self.work[i * n + i] + points[f]
                for j in range(k):
                    sides[j * n + i] = X[(i * count + f) * k + j]
            lapack.zgesv(&n, &k, self.work, &n, pivots, sides, &n, &info)
            for i in range(n):
                for j in range(k):
                    X[(i * count + f) * k + j] = sides[j * n + i]

    cdef void respond(self, const double* frequencies, int count) noexcept nogil:
        """Up to `batch` responses, for `take` to pick from."""
        cdef cplx points[96]
        cdef int k = self.k, f, i, j
        cdef double* B = self.B[not self.direct]
        for f in range(count):
            points[f] = self.point(frequencies[f] if frequencies[f] < INFINITY else 1)
            for i in range(self.n):
                for j in range(k):
                    self.X[(i * count + f) * k + j] = B[i * k + j] if frequencies[f] < INFINITY else 0
        self.solve(points, count, k, self.X)
        product("N", "N", self.rows, 2 * count * k, self.n, self.C[not self.direct], <double*> self.X, <double*> self.Y)

    cdef void take(self, int f, int count) noexcept nogil:
        cdef int k = self.k, i, j
        for i in range(self.rows):
            for j in range(k):
                self.G[i * k + j] = self.Y[(i * count + f) * k + j] + self.D[i * k + j]

    cdef void gains(self, const double* frequencies, int count, double low, double* out) noexcept nogil:
        """The largest singular values; only a lower bound of one under `low` times an earlier one."""
        cdef int first = 0, size, f
        cdef double level = 0
        while first < count:
            size = min(self.batch, count - first)
            self.respond(frequencies + first, size)
            for f in range(size):
                self.take(f, size)
                out[first + f] = top_singular(self.G, self.rows, self.k, level, self.left, self.right, self.work)
                level = fmax(level, low * out[first + f])
            first += size

    cdef double gain(self, double frequency) noexcept nogil:
        cdef double value
        self.gains(&frequency, 1, 0, &value)
        return value

    cdef double slope(self, double frequency) noexcept nogil:
        """The derivative in the frequency, right after `gain` there."""
        cdef cplx x[STATES]
        cdef cplx s = self.point(frequency), change = 0
        cdef int i, j
        for i in range(self.n):
            x[i] = 0
            for j in range(self.k):
                x[i] = x[i] + self.X[i * self.k + j] * self.right[j]
        self.solve(&s, 1, 1, x)
        product("N", "N", self.rows, 2, self.n, self.C[not self.direct], <double*> x, <double*> self.Y)
        for i in range(self.rows):
            change = change + self.left[i] * self.Y[i]
        return (change * s if self.form.discrete else change).imag

    def matrices(self, const double[::1] frequencies):
        """G at each frequency, stacked. inf gives D."""
        cdef int count = frequencies.shape[0], first = 0, size, f, i, j
        result = empty((count, self.k, self.rows) if self.wide else (count, self.rows, self.k), complex)
        cdef cplx[:, :, ::1] out = result
        with nogil:
            while first < count:
                size = min(self.batch, count - first)
                self.respond(&frequencies[first], size)
                for f in range(size):
                    self.take(f, size)
                    for i in range(self.rows):
                        for j in range(self.k):
                            if self.wide:
                                out[first + f, j, i] = self.G[i * self.k + j]
                            else:
                                out[first + f, i, j] = self.G[i * self.k + j]
                first += size
        return result


cdef inline double strided_dot(const double* x, const double* y, int count, int stride) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(count):
        total += x[i] * y[i * stride]
    return total

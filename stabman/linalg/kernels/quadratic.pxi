# What each iteration on a quadratic cost needs: its gradient, the model of its Hessian, and the BFGS pairs.

cdef void cholesky(const double* X, double* U, int n) noexcept nogil:
    """LAPACK's factor of X, the diagonal raised as in `dense.cholesky`."""
    cdef double fraction = 0, floor = 0, typical = 0, least, most
    cdef int i, info, count = 0
    while fraction < 1e300:
        memcpy(U, X, n * n * sizeof(double))
        for i in range(n if fraction else 0):
            U[i * n + i] += fraction * (X[i * n + i] if X[i * n + i] > floor else typical)
        lapack.dpotrf("L", &n, U, &n, &info)
        least = most = U[0]
        for i in range(n):
            least, most = fmin(least, U[i * n + i]), fmax(most, U[i * n + i])
        if not info and (fraction or not least < 1e-20 * most):
            return
        if not fraction:
            for i in range(n):
                floor = fmax(floor, 1e-30 * X[i * n + i])
            for i in range(n):
                if X[i * n + i] > floor:
                    typical, count = typical + log(X[i * n + i]), count + 1
            typical = exp(typical / count) if count else 1
        fraction = 100 * fraction or 1e-14


cdef void substitute(const double* U, int n, double* x, int stride) noexcept nogil:
    """Replace x by ``inv(U'U) x``."""
    cdef int i, j
    for i in range(n):
        x[i * stride] /= U[i * n + i]
        for j in range(i + 1, n):
            x[j * stride] -= U[i * n + j] * x[i * stride]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            x[i * stride] -= U[i * n + j] * x[j * stride]
        x[i * stride] /= U[i * n + i]


cdef class Slope:
    """The `gradient` of a `Quadratic`, and when called its `preconditioner` on the `free` entries."""

    cdef int m, p, count
    cdef double* memory
    cdef double* left
    cdef double* right
    cdef double* factors
    cdef const Py_ssize_t[:] free
    cdef readonly object gradient

    def __cinit__(
        self, Schur form not None, F, B, C, Y, weight, cross, R, coupling, noise,
        const Py_ssize_t[:] free not None, double damping,
    ):
        cdef int n = form.n, m = len(R), p = len(C), i
        if not (n and m and p):
            raise ValueError("there must be a state, an input and an output")
        if len(free) > m * p:
            raise ValueError(f"{len(free)} entries are free in a gain of {m * p}")
        for i in range(len(free)):
            if not 0 <= free[i] < m * p:
                raise ValueError(f"the free entry {free[i]} is outside a gain of {m * p} entries")
        self.m, self.p, self.free, self.count = m, p, free, len(free)
        self.memory = doubles(m * m + p * p + 3 * n * n + 3 * n * m + 2 * n * p + (m + p) * (m + p))
        self.left, self.right = self.memory, self.memory + m * m
        cdef double* P = self.right + p * p
        cdef double* X = P + n * n
        cdef double* Z = X + n * n
        cdef double* inputs = Z + n * n
        cdef double* BtP = inputs + n * m
        cdef double* G = BtP + n * m
        cdef double* outputs = G + n * m
        cdef double* CY = outputs + n * p
        cdef double* small = CY + n * p
        self.gradient = empty((m, p))
        cdef double* gradient = entries(self.gradient, m * p)

        read(weight, P, n, n), read(Y, X, n, n), read(B, inputs, n, m), read(C, outputs, p, n)
        cdef double duration = dot(P, X, n * n) or 1
        with nogil:
            form.lyapunov(P, Z, True, True)
            duration = 1 if form.discrete else dot(P, X, n * n) / duration
            product("T", "N", m, n, n, inputs, P, BtP)
            product("N", "N", p, n, n, outputs, X, CY)
            product("N", "N", m, m, n, BtP, inputs, self.left)
            product("N", "T", p, p, n, CY, outputs, self.right)

        read(cross, G, m, n)
        if form.discrete:
            read(F, X, n, n)
            product("N", "N", m, n, n, BtP, X, G, 1, -1)
        else:
            add(G, BtP, -1, m * n)
        product("N", "T", m, p, n, G, CY, gradient, 0, 2)
        if coupling is not None:
            read(coupling, CY, p, n), read(noise, small, p, p)
            product("N", "T", m, p, n, BtP, CY, gradient, 1, -2)
            add(self.right, small, 1 / (duration or 1), p * p)

        read(R, small, m, m)
        for i in range(m * m):
            self.left[i] = 2 * (small[i] + duration * self.left[i])
        for i in range(m):
            self.left[i * m + i] *= 1 + damping
        for i in range(p):
            self.right[i * p + i] *= 1 + damping

    def __dealloc__(self):
        free(self.memory)
        free(self.factors)

    cdef int factor(self) except -1 nogil:
        cdef int m = self.m, p = self.p, count = self.count, i, j
        if count == m * p:
            self.factors = doubles(m * m + p * p)
            cholesky(self.left, self.factors, m)
            cholesky(self.right, self.factors + m * m, p)
            return 0
        self.factors = doubles(2 * count * count)
        for i in range(count):
            for j in range(count):
                self.factors[(count + i) * count + j] = (
                    self.left[self.free[i] // p * m + self.free[j] // p]
                    * self.right[self.free[i] % p * p + self.free[j] % p]
                )
        if count:
            cholesky(self.factors + count * count, self.factors, count)
        return 0

    def __call__(self, g):
        cdef int m = self.m, p = self.p, i
        if self.factors == NULL:
            self.factor()
        result = np.array(g, float)
        cdef double* x = entries(result, self.count)
        if self.count < m * p:
            substitute(self.factors, self.count, x, 1)
            return result
        for i in range(m):
            substitute(self.factors + m * m, p, x + i * p, 1)
        for i in range(p):
            substitute(self.factors, m, x + i, p)
        return result


def recalled(S, Y, inverse, curvatures, double scale, g, precondition):
    """`LimitedInverse.apply`, for its own arrays."""
    cdef int k = len(S), d = len(g), i
    cdef double* steps = entries(S, k * d)
    cdef double* changes = entries(Y, k * d)
    cdef double* triangle = entries(inverse, k * k)
    cdef double* sy = entries(curvatures, k)
    work, result = empty(2 * k), np.array(g, float)
    cdef double* a = entries(work, 2 * k)
    cdef double* b = a + k
    cdef double* q = entries(result, d)
    product("N", "T", 1, k, d, q, steps, b)
    product("N", "T", 1, k, k, b, triangle, a)
    product("N", "N", 1, d, k, a, changes, q, 1, -1)
    result = np.array(precondition(result), float)
    q = entries(result, d)
    for i in range(k):
        a[i] *= sy[i]
    product("N", "T", 1, k, d, q, changes, a, 1, -scale)
    product("N", "N", 1, k, k, a, triangle, b)
    product("N", "N", 1, d, k, b, steps, q, scale)
    return result

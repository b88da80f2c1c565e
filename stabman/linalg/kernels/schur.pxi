# The balanced real Schur form of a loop, and its Lyapunov equations.

cdef void block_order(const double[:, :] F, int* order) noexcept nogil:
    """The states in an order that makes F block upper triangular; see `spectrum.triangular_order`."""
    cdef uint64_t reach[STATES]
    cdef int keys[STATES]
    cdef int n = F.shape[0], i, j, count, first
    for i in range(n):
        reach[i] = (<uint64_t> 1) << i
        for j in range(n):
            reach[i] |= (<uint64_t> (F[i, j] != 0)) << j
    for j in range(n):
        for i in range(n):
            if (reach[i] >> j) & 1:
                reach[i] |= reach[j]
    for i in range(n):
        count, first = 0, i
        for j in range(n):
            count += (reach[i] >> j) & 1
            if reach[j] == reach[i]:
                first = min(first, j)
        keys[i], j = first - STATES * count, i
        while j and keys[order[j - 1]] > keys[i]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = i


cdef void eliminate(double[4][5] M, int size) noexcept nogil:
    """Solve a system of at most 4 equations, whose right side is the last column, in place."""
    cdef int i, j, k, pivot
    cdef double factor
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if fabs(M[i][k]) > fabs(M[pivot][k]):
                pivot = i
        for j in range(k, 5):
            M[k][j], M[pivot][j] = M[pivot][j], M[k][j]
        for i in range(k + 1, size):
            factor = M[i][k] / M[k][k]
            for j in range(k + 1, 5):
                M[i][j] -= factor * M[k][j]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            M[k][4] -= M[k][j] * M[j][4]
        M[k][4] /= M[k][k]


cdef inline int block_start(const double* T, int n, int end) noexcept nogil:
    """Where the diagonal block that ends before `end` begins."""
    return end - 2 if end > 1 and T[(end - 1) * n + end - 2] != 0 else end - 1


cdef void triangular_lyapunov(double* T, double* Y, int n, bint discrete) noexcept nogil:
    """Replace X by ``L(T, X)``, block by block from the last row and column (Bartels and Stewart)."""
    cdef double M[4][5]
    cdef double sums[2]
    cdef double known[STATES]
    cdef int top, end = n, left, right, rows, columns, a, b, c, d, k
    cdef double total
    while end:
        top = block_start(T, n, end)
        rows, right = end - top, n
        for a in range(top, end):
            product("N", "N", 1, n, n - end, T + a * n + end, Y + end * n, known)
            if discrete:
                product("N", "T", 1, n, n, known, T, Y + a * n, 1)
            else:
                for k in range(n):
                    Y[a * n + k] += known[k]
        while right:
            left = block_start(T, n, right)
            columns = right - left
            memset(M, 0, sizeof(M))
            for b in range(columns):
                for a in range(rows):
                    total = 0
                    for k in range(right, n):
                        total += Y[(top + a) * n + k] * T[(left + b) * n + k]
                    sums[a] = total
                for a in range(rows):
                    k = a * columns + b
                    M[k][4] = -Y[(top + a) * n + left + b]
                    if discrete:
                        M[k][k] = -1
                        for c in range(rows):
                            M[k][4] -= T[(top + a) * n + top + c] * sums[c]
                            for d in range(columns):
                                M[k][c * columns + d] += T[(top + a) * n + top + c] * T[(left + b) * n + left + d]
                    else:
                        M[k][4] -= sums[a]
                        for c in range(rows):
                            M[k][c * columns + b] += T[(top + a) * n + top + c]
                        for d in range(columns):
                            M[k][a * columns + d] += T[(left + b) * n + left + d]
            eliminate(M, rows * columns)
            for a in range(rows):
                for b in range(columns):
                    Y[(top + a) * n + left + b] = M[a * columns + b][4]
            right = left
        end = top


cdef class Schur:
    """``F = V T inv(V)``, where V orders the states, scales them by powers of two, and rotates them."""

    cdef int n
    cdef int order[STATES]
    cdef double scale[STATES]
    cdef double real[STATES]
    cdef double imaginary[STATES]
    cdef double* memory
    # Of F and of F': the ordered and scaled matrix, its triangle, and the rotation.
    cdef double* A[2]
    cdef double* T[2]
    cdef double* U[2]
    cdef readonly bint discrete, stable, failed
    cdef readonly double margin

    def __cinit__(self, const double[:, :] F, bint discrete):
        if not F.shape[0] == F.shape[1] <= STATES:
            raise ValueError(f"the kernels take square matrices of at most {STATES} rows")
        self.n, self.discrete, self.margin, self.stable = F.shape[0], discrete, INFINITY, True
        self.memory = doubles(6 * self.n * self.n + 64 * self.n)
        if self.n:
            with nogil:
                self.factor(F)

    def __dealloc__(self):
        free(self.memory)

    cdef void factor(self, const double[:, :] F) noexcept nogil:
        cdef int n = self.n, one = 1, space = 63 * self.n, low, high, info, i, j
        cdef double* work = self.memory + 6 * n * n
        for i in range(2):
            self.A[i] = self.memory + 3 * i * n * n
            self.T[i], self.U[i] = self.A[i] + n * n, self.A[i] + 2 * n * n
        cdef double* H = self.U[1]  # by columns, for LAPACK
        cdef double* Z = self.T[1]
        block_order(F, self.order)
        for i in range(n):
            for j in range(n):
                H[j * n + i] = F[self.order[i], self.order[j]]
        if not frobenius(H, n * n) < INFINITY:
            self.failed, self.stable = True, False
            return
        for i in range(n if self.discrete else 0):  # the equations compare F with I, however small it is
            H[i * n + i] = 1
        lapack.dgebal("S", &n, H, &n, &low, &high, self.scale, &info)
        for i in range(n):
            H[i * n + i] = F[self.order[i], self.order[i]]
        memcpy(self.A[1], H, n * n * sizeof(double))
        lapack.dgehd2(&n, &one, &n, H, &n, work, work + n, &info)
        memcpy(Z, H, n * n * sizeof(double))
        lapack.dorghr(&n, &one, &n, Z, &n, work, work + n, &space, &info)
        lapack.dhseqr("S", "V", &n, &one, &n, H, &n, self.real, self.imaginary, Z, &n, work, &space, &info)
        for i in range(n):
            self.margin = fmin(
                self.margin, 1 - hypot(self.real[i], self.imaginary[i]) if self.discrete else -self.real[i]
            )
            for j in range(n):
                self.A[0][i * n + j], self.U[0][i * n + j] = self.A[1][j * n + i], Z[j * n + i]
                self.T[0][i * n + j] = H[j * n + i] if i <= j + 1 else 0
        for i in range(n):  # reversing the basis makes T' upper triangular again
            for j in range(n):
                self.T[1][i * n + j] = self.T[0][(n - 1 - j) * n + n - 1 - i]
                self.U[1][i * n + j] = self.U[0][i * n + n - 1 - j]
        self.failed = info != 0
        self.stable = not self.failed and self.margin > 4 * EPS * frobenius(self.A[0], n * n)

    @property
    def eigenvalues(self):
        result = empty(self.n, complex)
        cdef cplx[::1] view = result
        cdef int i
        for i in range(self.n):
            view[i] = number(self.real[i], self.imaginary[i])
        return result

    cdef inline double unit(self, int i, bint transpose) noexcept nogil:
        """The factor that takes a state of F, or of F', to the scaled one."""
        return self.scale[i] if transpose else 1 / self.scale[i]

    cdef void lyapunov(self, double* X, double* Y, bint transpose, bint symmetric) noexcept nogil:
        """Replace X by `solve` of it. Y is as large, to work in."""
        cdef int n = self.n, i, j
        cdef double unit[STATES]
        for i in range(n):
            unit[i] = self.unit(i, transpose)
        for i in range(n):
            for j in range(n):
                Y[i * n + j] = X[self.order[i] * n + self.order[j]] * unit[i] * unit[j]
        product("T", "N", n, n, n, self.U[transpose], Y, X)
        product("N", "N", n, n, n, X, self.U[transpose], Y)
        triangular_lyapunov(self.T[transpose], Y, n, self.discrete)
        product("N", "N", n, n, n, self.U[transpose], Y, X)
        product("N", "T", n, n, n, X, self.U[transpose], Y)
        for i in range(n):
            for j in range(n):
                X[self.order[i] * n + self.order[j]] = (
                    (Y[i * n + j] + Y[j * n + i]) / 2 if symmetric else Y[i * n + j]
                ) / (unit[i] * unit[j])

    def solve(self, X, bint transpose, bint symmetric=False):
        """``L(F, X)`` or ``L(F', X)``; if `symmetric`, its symmetric part."""
        result = empty((self.n, self.n))
        cdef double* Y = entries(result, self.n * self.n)
        read(X, Y, self.n, self.n)
        cdef double* work = doubles(self.n * self.n)
        with nogil:
            self.lyapunov(Y, work, transpose, symmetric)
        free(work)
        return result

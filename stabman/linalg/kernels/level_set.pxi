# The frequencies at which a singular value may cross a level; see `level_set.py`.

cdef enum:
    SQUARE_FROM = 8


cdef bint left_divide(double* M, int n, double* X, int columns, double* work) noexcept nogil:
    """Replace X by ``inv(M) X``, and say whether that exists. `work` holds as much as X and a row of M."""
    cdef int* pivots = <int*> (work + n * columns)
    cdef int i, j, info
    for i in range(n):
        for j in range(columns):
            work[j * n + i] = X[i * columns + j]
    lapack.dgetrf(&n, &n, M, &n, pivots, &info)
    if info:
        return False
    lapack.dgetrs("T", &n, &columns, M, &n, pivots, work, &n, &info)
    for i in range(n):
        for j in range(columns):
            X[i * columns + j] = work[j * n + i]
    return True


cdef bint bilinear(double* A, double* B, double* C, double* D, int n, int k, int rows, double* work) noexcept nogil:
    """The system in ``s = (z - 1) / (z + 1)``, in place."""
    cdef double* inverse = work
    cdef double* other = work + n * n
    cdef int i
    memset(inverse, 0, n * n * sizeof(double))
    for i in range(n):
        A[i * n + i] += 1
        inverse[i * n + i] = 1
    if not left_divide(A, n, inverse, n, other):
        return False
    product("N", "N", rows, n, n, C, inverse, other)
    for i in range(rows * n):
        C[i], other[i] = sqrt(2) * other[i], -other[i]
    product("N", "N", rows, k, n, other, B, D, 1)
    product("N", "N", n, k, n, inverse, B, other)
    for i in range(n * k):
        B[i] = sqrt(2) * other[i]
    for i in range(n * n):
        A[i] = (i % (n + 1) == 0) - 2 * inverse[i]
    return True


cdef int crossings(Transfer G, double level, double* found) except -2 nogil:
    """Up to 2n frequencies among which are all the crossings, and their number; -1 if a pencil is needed."""
    cdef int n = G.n, k = G.k, rows = G.rows, size = 2 * G.n, space = 80 * G.n, one = 1, count = -1, i, j, info
    cdef double* A = doubles(n * n + n * k + rows * n + rows * k + 4 * n * n + 4 * (n + rows + 42) * (n + k + 1))
    cdef double* B = A + n * n
    cdef double* C = B + n * k
    cdef double* D = C + rows * n
    cdef double* H = D + rows * k
    cdef double* work = H + 4 * n * n
    cdef double near_one = INFINITY, near_minus_one = INFINITY, sign = 1, modulus, reach
    cdef double damping = INFINITY if G.form.discrete else G.form.margin
    if G.form.discrete:  # z -> -z avoids a pole near -1
        for i in range(n):
            near_one = fmin(near_one, hypot(G.form.real[i] - 1, G.form.imaginary[i]))
            near_minus_one = fmin(near_minus_one, hypot(G.form.real[i] + 1, G.form.imaginary[i]))
        sign = 1 if near_minus_one >= near_one else -1
    for i in range(n * n):
        A[i] = sign * G.form.A[G.wide][i]
    for i in range(n * k):
        B[i] = sign * G.B[0][i]
    memcpy(C, G.C[0], rows * n * sizeof(double))
    memcpy(D, G.D, rows * k * sizeof(double))
    if (not G.form.discrete or bilinear(A, B, C, D, n, k, rows, work)) and hamiltonian(G, A, B, C, D, level, H, work):
        reach = 1e-7 * (frobenius(A, n * n) + frobenius(B, n * k) * frobenius(C, rows * n))
        for i in range(n if G.form.discrete else 0):
            modulus = hypot(G.form.real[i], G.form.imaginary[i])
            damping = fmin(damping, (1 - modulus**2) / (modulus**2 + 2 * sign * G.form.real[i] + 1))
        if n >= SQUARE_FROM and damping >= 1e-4 * frobenius(H, 4 * n * n) and square_reduction(H, n, work):
            size, info = n, 0
        else:
            lapack.dgeev("N", "N", &size, H, &size, work, work + size, H, &one, H, &one, work + 2 * size, &space, &info)
        count = -1 if info else 0
        for i in range(0 if info else size):
            modulus = hypot(work[i], work[size + i])
            if work[size + i] >= 0 and fabs(work[i]) <= 1e-2 * modulus + reach:
                found[count] = (1 - sign) * pi / 2 + sign * 2 * atan(modulus) if G.form.discrete else modulus
                count += 1
    free(A)
    return count


cdef int square_reduction(double* H, int n, double* roots) except -1 nogil:
    """One eigenvalue of each pair, from those of H squared; 0 if Arnoldi's process breaks down.

    `roots` gets n real parts, and then n imaginary parts that are not negative.
    """
    cdef int size = 2 * n, one = 1, info = 1, k, i, _
    cdef double* squared = doubles(9 * n * n + 4 * n)
    cdef double* basis = squared + 4 * n * n  # each vector, and its symplectic partner
    cdef double* columns = basis + 4 * n * n
    cdef double* parts = columns + n * n
    cdef double* v = parts + size
    cdef double length, real, imaginary
    cdef bint no = False
    product("N", "N", size, size, size, H, H, squared)
    cdef double negligible = 1e-15 * frobenius(squared, size * size)
    for i in range(n):
        v[i], v[n + i] = cos((i + 1.0) ** 2), sin((i + 1.0) ** 2)
    for k in range(n):
        length = frobenius(v, size)
        if k:
            columns[(k - 1) * n + k] = length
            if not length > negligible:
                break
        for i in range(n):
            basis[2 * k * size + i] = basis[(2 * k + 1) * size + n + i] = v[i] / length
            basis[2 * k * size + n + i], basis[(2 * k + 1) * size + i] = v[n + i] / length, -v[n + i] / length
        times_vector("N", size, size, squared, basis + 2 * k * size, v, 0, 1)
        for _ in range(2):
            times_vector("N", 2 * k + 2, size, basis, v, parts, 0, 1)
            times_vector("T", 2 * k + 2, size, basis, parts, v, 1, -1)
            for i in range(k + 1):
                columns[k * n + i] += parts[2 * i]
    else:
        lapack.dlahqr(&no, &no, &n, &one, &n, columns, &n, roots, roots + n, &one, &one, v, &one, &info)
    for i in range(0 if info else n):
        length, imaginary = hypot(roots[i], roots[n + i]), fabs(roots[n + i])
        real = sqrt((length + fabs(roots[i])) / 2)
        imaginary = imaginary / (2 * real) if real else 0
        roots[i], roots[n + i] = (real, imaginary) if roots[i] > 0 else (imaginary, real)
    free(squared)
    return not info


def half_spectrum(H):
    """`square_reduction` of a Hamiltonian matrix whose states come first, as two rows; None if it fails."""
    cdef int n = len(H) // 2, done
    roots = empty((2, n))
    cdef double* matrix = entries(H, 4 * n * n)
    cdef double* found = entries(roots, 2 * n)
    with nogil:
        done = square_reduction(matrix, n, found)
    return roots if done else None


cdef bint hamiltonian(
    Transfer G, double* A, double* B, double* C, double* D, double level, double* H, double* work
) noexcept nogil:
    """False if the level is too near the gain at infinity to eliminate the ports."""
    cdef int n = G.n, k = G.k, rows = G.rows, i, j
    cdef double even = sqrt(frobenius(C, rows * n) / frobenius(B, n * k))
    cdef double* R = work
    cdef double* ports = R + k * k  # [D'C, B']
    cdef double* solved = ports + 2 * n * k
    cdef double* rest = solved + 2 * n * k
    for i in range(n * k):
        B[i] *= even / sqrt(level)
    for i in range(rows * n):
        C[i] /= even * sqrt(level)
    for i in range(rows * k):
        D[i] /= level
        G.G[i] = D[i]
    if not 0 < even < INFINITY or top_singular(G.G, rows, k, 0, G.left, G.right, G.work) >= 1 - 1e-5:
        return False
    product("T", "N", k, k, rows, D, D, R)
    product("T", "N", k, n, rows, D, C, rest)
    for i in range(k):
        for j in range(k):
            R[i * k + j] = (i == j) - R[i * k + j]
        for j in range(n):
            ports[2 * n * i + j], ports[2 * n * i + n + j] = rest[i * n + j], B[j * k + i]
    memcpy(solved, ports, 2 * n * k * sizeof(double))
    if not left_divide(R, k, solved, 2 * n, rest):
        return False
    for i in range(k):
        for j in range(n):
            ports[2 * n * i + j], ports[2 * n * i + n + j] = ports[2 * n * i + n + j], -ports[2 * n * i + j]
    product("T", "N", 2 * n, 2 * n, k, ports, solved, H)
    product("T", "N", n, n, rows, C, C, rest)
    for i in range(n):
        for j in range(n):
            H[2 * n * i + j] += A[i * n + j]
            H[2 * n * (n + i) + j] -= rest[i * n + j]
            H[2 * n * (n + i) + n + j] -= A[j * n + i]
    return frobenius(H, 4 * n * n) < INFINITY

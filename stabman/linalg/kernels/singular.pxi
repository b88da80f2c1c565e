# The largest singular value of a small complex matrix. LAPACK's set-up alone takes longer.

cdef enum:
    SQUARINGS = 50  # these tell any two singular values apart


cdef void gram(cplx* G, int rows, int k, cplx* M) noexcept nogil:
    """``M = G* G``."""
    cdef cplx one = 1, zero = 0, total
    cdef int a, b, i
    if rows * k * k > 150:
        blas.zgemm("N", "C", &k, &k, &rows, &one, G, &k, G, &k, &zero, M, &k)
        return
    for a in range(k):
        for b in range(a, k):
            total = 0
            for i in range(rows):
                total = total + G[i * k + a].conjugate() * G[i * k + b]
            M[a * k + b], M[b * k + a] = total, total.conjugate()


cdef double top_singular(cplx* G, int rows, int k, double low, cplx* left, cplx* right, cplx* work) noexcept nogil:
    """The value, with unit vectors such that ``left G right`` equals it. G is overwritten.

    Squaring ``G* G`` leaves the projection on the top singular vectors, however close the next value is.
    A value that is certain to be under `low` gets one squaring, and is only a lower bound.
    `work` holds ``2 k (k + 1)`` numbers.
    """
    cdef cplx* M = work
    cdef cplx* N = work + k * (k + 1)
    cdef double* flat = <double*> G
    cdef double size = 0, trace, length
    cdef int a, b, i, best = 0
    cdef bint rough = False
    cdef cplx total
    for i in range(2 * rows * k):
        size = max(size, fabs(flat[i]))
    length = 1 / size if size > 1e-300 else 0
    for i in range(2 * rows * k):
        flat[i] *= length
    memset(right, 0, k * sizeof(cplx))
    right[0] = 1
    if k > 1 and length:
        gram(G, rows, k, M)
        for i in range(SQUARINGS + 1):
            trace = 0
            for a in range(k):
                trace += M[a * k + a].real
                best = a if M[a * k + a].real > M[best * k + best].real else best
            flat, length = <double*> M, 1 / trace
            for a in range(2 * k * k):
                flat[a] *= length
            length = frobenius(flat, 2 * k * k)
            if rough or i == SQUARINGS or length > 1 - 1e-3:
                break
            rough = i == 0 and size * sqrt(trace * length) < low
            gram(M, k, k, N)
            M, N = N, M
        for a in range(k):
            right[a] = M[a * k + best]
        for i in range(2 if low else 4):  # each product gains three digits
            for a in range(k):
                total = 0
                for b in range(k):
                    total = total + M[a * k + b] * right[b]
                N[a] = total
            length = 1 / frobenius(<double*> N, 2 * k)
            for a in range(k):
                right[a] = N[a] * length
    for i in range(rows):
        total = 0
        for a in range(k):
            total = total + G[i * k + a] * right[a]
        left[i] = total.conjugate()
    length = frobenius(<double*> left, 2 * rows)
    for i in range(rows):
        left[i] = left[i] * (1 / length) if length else number(i == 0, 0)
    return size * length


def top_triplets(const cplx[:, :, :] G):
    """`singular.top_triplets`."""
    cdef int count = G.shape[0], rows = max(G.shape[1], G.shape[2]), k = min(G.shape[1], G.shape[2]), f, i, a
    cdef bint wide = G.shape[1] < G.shape[2]
    values, long, short = np.zeros(count), empty((count, rows), complex), empty((count, k), complex)
    cdef double[::1] tops = values
    cdef cplx[:, ::1] left = long, right = short
    cdef cplx* tall = <cplx*> doubles(2 * (rows * k + 2 * k * (k + 1)))
    with nogil:
        for f in range(count if k else 0):
            for i in range(rows):
                for a in range(k):
                    tall[i * k + a] = G[f, a, i] if wide else G[f, i, a]
            tops[f] = top_singular(tall, rows, k, 0, &left[f, 0], &right[f, 0], tall + rows * k)
    free(tall)
    return (values, short, long) if wide else (values, long, short)


def singular_pieces(
    const cplx[:, :, :] G not None, const cplx[:, :, :] L not None, const cplx[:, :, :] R not None,
    const cplx[:, :, :] guide not None, const cplx[:, :] old,
):
    """`singular.singular_pieces`, for a G that is not wide."""
    cdef int count = G.shape[0], rows = G.shape[1], k = G.shape[2], m = L.shape[2], p = R.shape[1]
    cdef int followed = 0 if old is None else old.shape[0], f, i, j
    if not (L.shape[0] == R.shape[0] == guide.shape[0] == count >= followed and rows >= k > 0):
        raise ValueError("the stacks differ in length, or G is wide or empty")
    if not (L.shape[1] == guide.shape[1] == rows and R.shape[2] == guide.shape[2] == k):
        raise ValueError("L, R and the guide do not fit G")
    if followed and old.shape[1] != k:
        raise ValueError("the directions do not fit G")
    values, gradients, directions = empty(count), empty((count, m, p)), empty((count, k), complex)
    cdef double* lengths = entries(values, count)
    cdef double* slopes = entries(gradients, count * m * p)
    cdef cplx[:, ::1] b = directions
    cdef cplx* image = <cplx*> doubles(2 * (rows + p + rows * k + 2 * k * (k + 1)))
    cdef cplx* right = image + rows
    cdef cplx* work = right + p
    cdef cplx left
    with nogil:
        for f in range(count):
            if f < followed:
                for j in range(k):
                    b[f, j] = old[f, j]
                turn(G, f, &b[f, 0], image, work)
            else:
                for i in range(rows):
                    for j in range(k):
                        work[i * k + j] = guide[f, i, j]
                top_singular(work, rows, k, 0, image, &b[f, 0], work + rows * k)
            lengths[f] = image_of(G, f, &b[f, 0], image)
            image_of(R, f, &b[f, 0], right)
            for i in range(m):
                left = 0
                for j in range(rows):
                    left = left + image[j].conjugate() * L[f, j, i]
                for j in range(p):
                    slopes[(f * m + i) * p + j] = (left * right[j]).real / (1e-300 + lengths[f])
    free(image)
    return values, gradients, directions


def followed_lengths(const cplx[:, :, :] G not None, const cplx[:, :] old not None):
    """`singular.followed_lengths`, for a G that is not wide."""
    cdef int count = G.shape[0], rows = G.shape[1], k = G.shape[2], f, j
    if old.shape[0] != count or old.shape[1] != k:
        raise ValueError("the directions do not fit G")
    values = empty(count)
    cdef double* lengths = entries(values, count)
    cdef cplx* image = <cplx*> doubles(2 * (rows + 2 * k))
    cdef cplx* b = image + rows
    with nogil:
        for f in range(count):
            for j in range(k):
                b[j] = old[f, j]
            turn(G, f, b, image, b + k)
            lengths[f] = image_of(G, f, b, image)
    free(image)
    return values


cdef void turn(const cplx[:, :, :] G, int f, cplx* b, cplx* image, cplx* back) noexcept nogil:
    """Four steps of the power method on the unit vector b, in place. `image` and `back` are work space."""
    cdef int rows = G.shape[1], k = G.shape[2], step, i, a
    cdef double length
    for step in range(4):
        length = image_of(G, f, b, image)
        if not length:
            return
        memset(back, 0, k * sizeof(cplx))
        for i in range(rows):
            for a in range(k):
                back[a] = back[a] + G[f, i, a].conjugate() * (image[i] * (1 / length))
        length = frobenius(<double*> back, 2 * k)
        if not 0 < length < INFINITY:
            return
        for a in range(k):
            b[a] = back[a] * (1 / length)


cdef inline double image_of(const cplx[:, :, :] G, int f, const cplx* x, cplx* image) noexcept nogil:
    """``image = G[f] x``, and its length."""
    cdef int i, a
    for i in range(G.shape[1]):
        image[i] = 0
        for a in range(G.shape[2]):
            image[i] = image[i] + G[f, i, a] * x[a]
    return frobenius(<double*> image, 2 * G.shape[1])

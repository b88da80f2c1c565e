# The worst scalar perturbations; the twin of `worst_perturbation` in `frequency/structured.py`.

cdef inline cplx direction_of(cplx x) noexcept nogil:
    cdef double size = sqrt(square(x))
    return x * (1 / size) if size > 1e-150 else 1


cdef double improve(cplx* H, int z, int w, int count, int k, cplx* x, cplx* work) noexcept nogil:
    """Close H with all perturbations but the k-th, improve that one, and return the norm that it reaches."""
    cdef int rows = z + count, columns = w + count, other, i, j
    cdef cplx factor, inverse, direct = 0, row = 0, column = 0, through, loop, centre, image
    cdef cplx* T = work
    cdef cplx* left = T + z * w
    cdef cplx* right = left + z
    cdef double room
    for other in range(count):
        if other == k or x[other] == 0:
            continue
        inverse = x[other] * reciprocal(1 - H[(z + other) * columns + w + other] * x[other])
        for i in range(rows):
            if i != z + other:
                factor = H[i * columns + w + other] * inverse
                for j in range(columns):
                    if j != w + other:
                        H[i * columns + j] = H[i * columns + j] + factor * H[(z + other) * columns + j]

    loop = H[(z + k) * columns + w + k]
    inverse = x[k] * reciprocal(1 - loop * x[k])
    for i in range(z):
        factor = H[i * columns + w + k] * inverse
        for j in range(w):
            T[i * w + j] = H[i * columns + j] + factor * H[(z + k) * columns + j]
    top_singular(T, z, w, 0, left, right, right + w)
    for i in range(z):
        row = row + left[i] * H[i * columns + w + k]
        for j in range(w):
            direct = direct + left[i] * H[i * columns + j] * right[j]
    for j in range(w):
        column = column + H[(z + k) * columns + j] * right[j]

    through = row * column
    room = fmax(1 - square(loop), 1e-12)
    centre = direct + through * loop.conjugate() * (1 / room)
    image = (loop.conjugate() + direction_of(centre) * direction_of(through).conjugate()) * (1 / room)
    x[k] = image * reciprocal(1 + loop * image)
    return sqrt(square(centre)) + sqrt(square(through)) / room


def worst_scalars(const cplx[:, :, :] N not None, const cplx[:, :] starts not None, double tolerance, int sweeps):
    """For each layer of N, the best perturbations that the sweeps reach from any row of `starts`."""
    cdef int count = starts.shape[1], rows = N.shape[1], columns = N.shape[2]
    cdef int z = rows - count, w = columns - count, f, start, k, i, j, _
    cdef double value, before, best
    if z < 1 or w < 1:
        raise ValueError("the perturbations leave no input or no output")
    result = np.zeros((N.shape[0], count), complex)
    cdef cplx[:, ::1] found = result
    cdef cplx* H = <cplx*> doubles(2 * (rows * columns + count + z * w + z + w + 2 * w * (w + 1)))
    cdef cplx* x = H + rows * columns
    with nogil:
        for f in range(N.shape[0]):
            best = -1
            for start in range(starts.shape[0]):
                for k in range(count):
                    x[k] = starts[start, k]
                value = 0
                for _ in range(sweeps):
                    before = value
                    for k in range(count):
                        for i in range(rows):
                            for j in range(columns):
                                H[i * columns + j] = N[f, i, j]
                        value = improve(H, z, w, count, k, x, x + count)
                    if not fabs(value - before) > tolerance * value:
                        break
                if value > best:
                    best = value
                    for k in range(count):
                        found[f, k] = x[k]
    free(H)
    return result

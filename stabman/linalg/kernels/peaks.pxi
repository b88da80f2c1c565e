# The local peaks of a response: scan, climb, and confirm; the twin of `systems/norms/peak.py`,
# which names the tuned numbers and gives their reasons. The grid is that of `systems/grids.py`.

cdef enum:
    GRID = 16 * STATES
    PEAKS = 4 * STATES


cdef struct Found:
    int count
    double best
    double[PEAKS] frequencies, values


cdef double pole_distance(Transfer G, double frequency) noexcept nogil:
    cdef cplx s = G.point(frequency)
    cdef double least = INFINITY
    cdef int i
    for i in range(G.n):
        least = min(least, square(s - number(G.form.real[i], G.form.imaginary[i])))
    return sqrt(least)


cdef int pole_frequencies(Schur form, double* grid) noexcept nogil:
    """From 0 up: at each resonance and corner, on the flanks, between them, and beyond."""
    cdef int count = 0, marks, i, j, parts
    cdef double real, imaginary, size, low, high, ratio
    for i in range(form.n):
        real, imaginary = form.real[i], form.imaginary[i]
        if form.discrete:
            real, imaginary = log(fmax(hypot(real, imaginary), EPS)), atan2(fabs(imaginary), real)
        size = hypot(real, imaginary)
        if form.imaginary[i] >= 0:
            grid[count] = imaginary if imaginary > 0.9 * size or (form.discrete and size > pi > imaginary > 0) else size
            count += 1
            if imaginary > 0.9 * size and form.n <= 32:
                grid[count], grid[count + 1] = imaginary + real, imaginary - real
                count += 2
    marks = count = sorted_once(grid, count)
    low, high = fmin(grid[0], pi) if form.discrete else grid[0], grid[marks - 1]
    for i in range(marks - 1):
        ratio = grid[i + 1] / grid[i]
        parts = min(<int> (log(ratio) / 0.35) + (2 if form.n > 32 and ratio > 1.01 else 1), 8)
        for j in range(1, parts):
            grid[count] = grid[i] * pow(ratio, j / <double> parts)
            count += 1
    for ratio in (1.4, 2, 4, 12):
        grid[count], grid[count + 1] = low / ratio, high * ratio
        count += 2
    grid[count] = 0
    count += 1
    if form.discrete:
        for i in range(count):
            grid[i] = fmin(grid[i], pi)
        for ratio in (0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 0.98, 1):
            grid[count] = ratio * pi
            count += 1
    return sorted_once(grid, count)


cdef void climb(Transfer G, double frequency, double low, double high, double share, Found* found) noexcept nogil:
    """Secant steps on ``1 / gain^2``, to full accuracy only for a peak near the highest."""
    cdef double unit = G.gain(frequency), height = 1, curvature = 2 / pole_distance(G, frequency) ** 2
    cdef double rate = -2 * G.slope(frequency) / unit, step, gain, value, new_height, new_rate, secant, standing
    cdef int attempt
    for attempt in range(60 if unit > 0 else 0):
        low, high = (low, frequency) if rate > 0 else (frequency, high)
        step = -rate / curvature
        if not low < frequency + step < high:
            step = ((low if rate > 0 else high) - frequency) * 0.6
        gain = fabs(step * rate) / height
        standing = unit / sqrt(height) * (1 + 30 * gain) / found.best
        if attempt and gain < (1e-2 if standing < share else 1e-6 if standing < 0.95 else 1e-14):
            break
        if gain < 3e-16 or frequency + step == frequency:
            break
        value = fmax(G.gain(frequency + step), 1e-30 * unit)
        new_height = (unit / value) ** 2
        if new_height <= height * (1 + 1e-15):
            new_rate = -2 * new_height * G.slope(frequency + step) / value
            secant = (new_rate - rate) / step
            curvature = secant if secant > 0 else fmin(curvature, fabs(rate / step)) / 4
            frequency, height, rate = frequency + step, new_height, new_rate
        else:
            low, high = (frequency + step, high) if step < 0 else (low, frequency + step)
            curvature = fmin(2 * (new_height - height - rate * step) / step ** 2, 20 * fabs(rate / step))
    note(found, frequency, unit / sqrt(height))


cdef void note(Found* found, double frequency, double value) noexcept nogil:
    """Keep the peaks in falling order. Of two that tie to rounding, the earlier one leads."""
    cdef int i = min(found.count, PEAKS - 1)
    while i and found.values[i - 1] * (1 + 1e-14) < value:
        found.frequencies[i], found.values[i] = found.frequencies[i - 1], found.values[i - 1]
        i -= 1
    found.frequencies[i], found.values[i] = frequency, value
    found.count, found.best = min(found.count + 1, PEAKS), fmax(found.best, value)


cdef void climb_all(
    Transfer G, double* grid, double* gains, int count, double share, bint ends, Found* found
) noexcept nogil:
    """From each local maximum of the gains. The gain is even around an end, which `ends` looks beside."""
    cdef double far = 0
    cdef int i
    if not G.form.discrete:
        far = G.gain(INFINITY)
    for i in range(count):
        found.best = fmax(found.best, gains[i])
    for i in range(count):
        if gains[i] < 0.7 * share * fmax(found.best, far) or not gains[i] > 0:
            continue
        if (i and gains[i] < gains[i - 1]) or (i < count - 1 and gains[i] <= gains[i + 1]):
            continue
        if i == 0 or (i == count - 1 and G.form.discrete):
            note(found, grid[i], G.gain(grid[i]))
            if ends:
                i = max(i, 1)
                climb(G, (grid[i - 1] + grid[i]) / 2, grid[i - 1], grid[i], share, found)
        elif i < count - 1 or gains[i] > far:
            climb(G, grid[i], grid[i - 1], grid[i + 1] if i < count - 1 else 1e3 * grid[i], share, found)
    if not ends and (far > share * found.best or not found.count):
        note(found, INFINITY if far else 0, far)


cdef int confirmed(Transfer G, Found* found) except -2 nogil:
    """Add peaks until a level-set test finds no higher one; 0 if the test needs a pencil."""
    cdef double grid[GRID]
    cdef double gains[GRID]
    cdef double level = 0
    cdef int count, edges, i
    while found.values[0] > level:
        level = found.values[0] * (1 + 1e-9)
        if (count := crossings(G, level, grid)) <= 0:
            return count == 0
        count = sorted_once(grid, count)
        grid[count], grid[count + 1] = 0, pi if G.form.discrete else 2 * grid[count - 1] or 1
        count = edges = sorted_once(grid, count + 2)
        for i in range(edges - 1):
            grid[count], grid[count + 1] = (grid[i] + grid[i + 1]) / 2, sqrt(grid[i] * grid[i + 1])
            count += 2 if grid[i + 1] > 1.5 * grid[i] else 1
        count = sorted_once(grid, count)
        G.gains(grid, count, 0, gains)
        for i in range(count):
            if gains[i] > found.values[0] * (1 + 1e-12):  # between two crossings it stays on one side
                climb_all(G, grid, gains, count, 1, True, found)
                break
    return 1


cdef bint trusted(Transfer G, double frequency, double allowed) noexcept nogil:
    """Whether F itself gives the same gain."""
    cdef double error = G.gain(frequency)
    G.direct = True
    error -= G.gain(frequency)
    G.direct = False
    return fabs(error) <= allowed


def local_peaks(Transfer G not None, double share, bint confirm):
    """The frequencies and values of `peak.LocalPeaks`, and the near-active ones; None if the NumPy path must decide."""
    cdef double grid[GRID]
    cdef double gains[GRID]
    cdef Found found
    cdef int count, decided = 1, kept = 0, peaks = 1, i
    cdef double slowest = INFINITY, fastest = 0, allowed
    if not G.n or not G.form.stable:
        return None
    with nogil:
        count = pole_frequencies(G.form, grid)
        for i in range(G.n):
            slowest = fmin(slowest, hypot(G.form.real[i], G.form.imaginary[i]))
            fastest = fmax(fastest, hypot(G.form.real[i], G.form.imaginary[i]))
        while True:
            found.count, found.best = 0, 0
            G.gains(grid, count, 0.7, gains)
            climb_all(G, grid, gains, count, share, False, &found)
            if confirm:
                decided = confirmed(G, &found)
            allowed = (1e-9 if confirm else 1e-8) * found.values[0]
            if G.direct or (
                (G.form.margin > 1e-4 * fastest and not confirm or trusted(G, found.frequencies[0], allowed))
                and (G.form.discrete or fastest < 1e6 * slowest or trusted(G, 2 * slowest, 100 * allowed))
            ):
                break
            G.direct = True
        while peaks < found.count and found.values[peaks] > share * found.values[0]:
            peaks += 1
        for i in range(count if share < 1 else 0):
            if gains[i] > 0.7 * found.values[0] and pole_distance(G, grid[i]) >= 0.3 * min(grid[i], fastest):
                grid[kept] = grid[i]
                kept += 1
    if not decided or not found.values[0] < INFINITY:
        return None
    return vector_of(found.frequencies, peaks), vector_of(found.values, peaks), vector_of(grid, kept)

/* The loops of `lanes.h` for one set of instructions, which TARGET, BYTES and SET describe.

   The file includes itself once for each precision. */

#ifndef REAL

#define REAL float
#include "lane_loops.h"
#undef REAL
#define REAL double
#include "lane_loops.h"
#undef REAL
#undef TARGET
#undef BYTES
#undef SET

#else

#define OWN(name) JOIN(name, JOIN(REAL, SET))
#define VECTOR OWN(vector)
#define NARROW OWN(narrow)
#define WIDTH ((int) (sizeof(VECTOR) / sizeof(REAL)))
#define PARTS (16 / WIDTH)
#define ROW(X, i) ((const VECTOR*) ((X) + (size_t) (i) * 16))
/* A long row is summed in this many chains, so that no addition waits for the one before. */
#define CHAINS (PARTS >= 8 ? 1 : PARTS == 4 ? 2 : 4)

#if defined(__GNUC__)
typedef REAL VECTOR __attribute__((vector_size(BYTES), aligned(sizeof(REAL)), may_alias));
typedef REAL NARROW __attribute__((vector_size(16), aligned(sizeof(REAL)), may_alias));
#define INLINE static inline __attribute__((always_inline))
#else
typedef REAL VECTOR;
typedef REAL NARROW;
#define INLINE static inline
#endif

/* total += row X, for the entries of a sparse row from first to last. */
TARGET INLINE void OWN(gather)(VECTOR* total, const int* indices, const REAL* data, int first, int last, const REAL* X) {
    int k = first;
    if (CHAINS > 1 && last - first >= 2 * CHAINS) {
        VECTOR chains[CHAINS][PARTS];
        for (int c = 0; c < CHAINS; c++, k++)
            for (int j = 0; j < PARTS; j++) chains[c][j] = data[k] * ROW(X, indices[k])[j];
        for (; k + CHAINS <= last; k += CHAINS)
            for (int c = 0; c < CHAINS; c++)
                for (int j = 0; j < PARTS; j++) chains[c][j] += data[k + c] * ROW(X, indices[k + c])[j];
        for (int c = 0; c < CHAINS; c++)
            for (int j = 0; j < PARTS; j++) total[j] += chains[c][j];
    }
    for (; k < last; k++)
        for (int j = 0; j < PARTS; j++) total[j] += data[k] * ROW(X, indices[k])[j];
}

/* out = base + M X. base may be NULL, or out itself. */
TARGET static void OWN(product)(
    int rows, const int* starts, const int* indices, const REAL* data, const REAL* X, const REAL* base, REAL* out
) {
    const VECTOR zero = {0};
    for (int i = 0; i < rows; i++) {
        VECTOR total[PARTS];
        for (int j = 0; j < PARTS; j++) total[j] = base ? ROW(base, i)[j] : zero;
        OWN(gather)(total, indices, data, starts[i], starts[i + 1], X);
        for (int j = 0; j < PARTS; j++) ((VECTOR*) (out + (size_t) i * 16))[j] = total[j];
    }
}

/* sums += x' M x for each probe. After every 64 rows the partial sums go into double precision. */
TARGET static void OWN(forms)(int rows, const int* starts, const int* indices, const REAL* data, const REAL* X, double* sums) {
    const VECTOR zero = {0};
    for (int first = 0; first < rows; first += 64) {
        VECTOR partial[PARTS];
        REAL lanes[16];
        for (int j = 0; j < PARTS; j++) partial[j] = zero;
        for (int i = first; i < rows && i < first + 64; i++) {
            VECTOR total[PARTS];
            if (starts[i] == starts[i + 1]) continue;
            for (int j = 0; j < PARTS; j++) total[j] = zero;
            OWN(gather)(total, indices, data, starts[i], starts[i + 1], X);
            for (int j = 0; j < PARTS; j++) partial[j] += total[j] * ROW(X, i)[j];
        }
        for (int j = 0; j < PARTS; j++) ((VECTOR*) lanes)[j] = partial[j];
        for (int lane = 0; lane < 16; lane++) sums[lane] += lanes[lane];
    }
}

/* For each row i in turn, X[targets[i]] = scales[i] (B[sources[i]] + M[i] X): a triangular solve. */
TARGET static void OWN(sweep)(
    int rows, const int* starts, const int* indices, const REAL* data, const REAL* scales, const int* sources,
    const int* targets, const REAL* B, REAL* X
) {
    for (int i = 0; i < rows; i++) {
        VECTOR total[PARTS];
        for (int j = 0; j < PARTS; j++) total[j] = ROW(B, sources[i])[j];
        OWN(gather)(total, indices, data, starts[i], starts[i + 1], X);
        for (int j = 0; j < PARTS; j++) ((VECTOR*) (X + (size_t) targets[i] * 16))[j] = scales[i] * total[j];
    }
}

/* One Gauss-Seidel sweep, X[i] = scales[i] (B[i] + M[i] X). sums gets the squared norms of the change and of X. */
TARGET static void OWN(relax)(
    int rows, const int* starts, const int* indices, const REAL* data, const REAL* scales, const REAL* B, REAL* X,
    double* sums
) {
    const VECTOR zero = {0};
    VECTOR squares[2] = {zero, zero};
    for (int i = 0; i < rows; i++) {
        VECTOR total[PARTS], change = zero, size = zero;
        for (int j = 0; j < PARTS; j++) total[j] = ROW(B, i)[j];
        OWN(gather)(total, indices, data, starts[i], starts[i + 1], X);
        for (int j = 0; j < PARTS; j++) {
            VECTOR updated = scales[i] * total[j], difference = updated - ROW(X, i)[j];
            change += difference * difference;
            size += updated * updated;
            ((VECTOR*) (X + (size_t) i * 16))[j] = updated;
        }
        squares[0] += change;
        squares[1] += size;
    }
    REAL lanes[2][WIDTH];
    memcpy(lanes, squares, sizeof lanes);
    for (int k = 0; k < 2; k++) {
        sums[k] = 0;
        for (int lane = 0; lane < WIDTH; lane++) sums[k] += lanes[k][lane];
    }
}

/* out[k] += weight <U[left[k]], V[right[k]]>. */
TARGET static void OWN(inner_products)(
    ptrdiff_t count, const int* left, const int* right, const REAL* U, const REAL* V, double weight, double* out
) {
    enum { NARROWS = sizeof(VECTOR) / sizeof(NARROW), LAST = sizeof(NARROW) / sizeof(REAL) };
    for (ptrdiff_t k = 0; k < count; k++) {
        union { VECTOR wide; NARROW narrow[NARROWS]; } total;
        union { NARROW narrow; REAL entries[LAST]; } folded;
        total.wide = ROW(U, left[k])[0] * ROW(V, right[k])[0];
        for (int j = 1; j < PARTS; j++) total.wide += ROW(U, left[k])[j] * ROW(V, right[k])[j];
        folded.narrow = total.narrow[0];
        for (int j = 1; j < NARROWS; j++) folded.narrow += total.narrow[j];
        REAL sum = folded.entries[0];
        for (int j = 1; j < LAST; j++) sum += folded.entries[j];
        out[k] += weight * sum;
    }
}

static const JOIN(REAL, loops) JOIN(REAL, SET) = {OWN(product), OWN(forms), OWN(sweep), OWN(relax), OWN(inner_products)};

#endif

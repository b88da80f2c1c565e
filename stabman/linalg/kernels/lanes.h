/* The two innermost loops on a block of 16 probes, each for float and for double.

   Compilers turn the plain loops inside out, and lose the registers. Vector types keep them, where there are any. */

#if defined(__GNUC__)
#define VECTOR(real) __attribute__((vector_size(16), aligned(sizeof(real)), may_alias))
#else
#define VECTOR(real)
#endif

#define LANE_LOOPS(name, real) \
typedef real name##_vector VECTOR(real); \
enum { name##_width = sizeof(name##_vector) / sizeof(real), name##_parts = 16 / name##_width }; \
\
/* out = scale (base + row X), for the entries of a sparse row from first to last. */ \
static inline void gather_##name( \
    const real* base, const int* indices, const real* data, int first, int last, const real* X, \
    real scale, real* out \
) { \
    name##_vector total[name##_parts]; \
    for (int j = 0; j < name##_parts; j++) total[j] = ((const name##_vector*) base)[j]; \
    for (int k = first; k < last; k++) { \
        const name##_vector* x = (const name##_vector*) (X + (size_t) indices[k] * 16); \
        for (int j = 0; j < name##_parts; j++) total[j] += data[k] * x[j]; \
    } \
    for (int j = 0; j < name##_parts; j++) ((name##_vector*) out)[j] = scale * total[j]; \
} \
\
/* The inner product of two rows. */ \
static inline real inner_##name(const real* u, const real* v) { \
    name##_vector total = ((const name##_vector*) u)[0] * ((const name##_vector*) v)[0]; \
    for (int j = 1; j < name##_parts; j++) total += ((const name##_vector*) u)[j] * ((const name##_vector*) v)[j]; \
    real sum = ((real*) &total)[0]; \
    for (int j = 1; j < name##_width; j++) sum += ((real*) &total)[j]; \
    return sum; \
}

LANE_LOOPS(floats, float)
LANE_LOOPS(doubles, double)

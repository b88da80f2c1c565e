/* The loops on a block of 16 probes, for float and for double, and for each set of instructions.

   Compilers turn the plain loops inside out, and lose the registers. Vector types keep them, where there are any.
   `lane_loops.h` is included once for each combination, so that one build runs on every processor. */

#include <stddef.h>
#include <string.h>

#define JOINED(a, b) a##_##b
#define JOIN(a, b) JOINED(a, b)

#define LOOP_TABLE(real) \
typedef struct { \
    void (*product)(int, const int*, const int*, const real*, const real*, const real*, real*); \
    void (*forms)(int, const int*, const int*, const real*, const real*, double*); \
    void (*sweep)(int, const int*, const int*, const real*, const real*, const int*, const int*, const real*, real*); \
    void (*relax)(int, const int*, const int*, const real*, const real*, const real*, real*, double*); \
    void (*inner_products)(ptrdiff_t, const int*, const int*, const real*, const real*, double, double*); \
} real##_loops;

LOOP_TABLE(float)
LOOP_TABLE(double)

#define TARGET
#define BYTES 16
#define SET plain
#include "lane_loops.h"

#if defined(__GNUC__) && defined(__x86_64__)

#define TARGET __attribute__((target("avx2,fma")))
#define BYTES 32
#define SET avx2
#include "lane_loops.h"

#define TARGET __attribute__((target("avx512f")))
#define BYTES 64
#define SET avx512
#include "lane_loops.h"

static const float_loops* const FLOAT_LOOPS[] = {&float_plain, &float_avx2, &float_avx512};
static const double_loops* const DOUBLE_LOOPS[] = {&double_plain, &double_avx2, &double_avx512};

/* The index of the widest set that this processor has. */
static int widest_set(void) {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return __builtin_cpu_supports("avx512f") ? 2 : 1;
}

#else

static const float_loops* const FLOAT_LOOPS[] = {&float_plain};
static const double_loops* const DOUBLE_LOOPS[] = {&double_plain};

static int widest_set(void) { return 0; }

#endif

/* Compiles the inner loops for each instruction set, and finds those that this CPU runs. */
#include "isa.h"

#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define LOOPS(name) scan_##name, add_rows_##name, add_panel_##name, extract_##name

enum {
    LEAD_BYTES = 1024, /* for each of eight rows, which together cover the latency of memory */
    PREFETCH_ROWS = 4, /* memory delivers a few rows side by side faster than one, or than all */
};

/* Spreads the prefetching of a panel evenly over the `steps` of work on the one before it. */
struct prefetcher {
    const uint8_t *const *rows;
    size_t offset, bytes, rounds, steps, due;
};

INLINE struct prefetcher prefetcher_for(const struct panel *next, size_t steps) {
    size_t rounds = next->groups * 8 / PREFETCH_ROWS * ((next->bytes + 63) / 64);
    return (struct prefetcher){next->rows, 0, next->bytes, rounds, steps, 0};
}

INLINE void prefetch_step(struct prefetcher *ahead) {
    for (ahead->due += ahead->rounds; ahead->due >= ahead->steps; ahead->due -= ahead->steps) {
        UNROLL for (size_t r = 0; r < PREFETCH_ROWS; r++) PREFETCH(ahead->rows[r] + ahead->offset);
        if ((ahead->offset += 64) >= ahead->bytes) ahead->offset = 0, ahead->rows += PREFETCH_ROWS;
    }
}

/* 16-byte vectors: SSE2 on x86-64, NEON on aarch64. */
#define NAMED(name) name##_baseline
#define TARGET
#define VECTOR_BYTES 16
#define BLOCK_BYTES 128
#include "vector.h"

#if defined(__x86_64__)
#define NAMED(name) name##_avx2
#define TARGET __attribute__((target("avx2")))
#define VECTOR_BYTES 32
#define BLOCK_BYTES 128
#include "vector.h"

#define NAMED(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define VECTOR_BYTES 64
#define BLOCK_BYTES 256
#include "vector.h"

#include "gfni.h"

static const struct isa isas[] = {
    {"sse2", LOOPS(baseline), TABLE_ROWS, 2.8, 0.09},
    {"avx2", LOOPS(avx2), TABLE_ROWS, 2.1, 0.04},
    {"avx512", LOOPS(avx512), TABLE_ROWS, 2.0, 0.04},
    {"gfni", scan_avx512, add_rows_avx512, add_panel_gfni, extract_gfni, PANEL_ROWS, 1.2, 0.016},
};

static size_t supported(void) {
    if (!__builtin_cpu_supports("avx2")) return 1;
    if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512bw")) return 2;
    return __builtin_cpu_supports("gfni") ? 4 : 3;
}
#else
#if defined(__aarch64__)
#define BASELINE "neon"
#else
#define BASELINE "generic"
#endif

static const struct isa isas[] = {
    {BASELINE, LOOPS(baseline), TABLE_ROWS, 2.8, 0.09},
};

static size_t supported(void) { return 1; }
#endif

const struct isa *pcbr_isa(size_t number) { return number < supported() ? &isas[number] : NULL; }

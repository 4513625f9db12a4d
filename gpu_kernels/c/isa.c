/* Compiles the inner loops for each instruction set, and finds those that this CPU runs. */
#include "isa.h"

#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define LOOPS(name) scan_##name, add_rows_##name, add_panel_##name, extract_##name

enum {
    /* How far ahead add_rows prefetches in each of eight rows. Together they cover the latency of
     * memory. */
    LEAD_BYTES = 1024,
    PREFETCH_ROWS = 4, /* memory delivers a few rows side by side faster than one, or than all */
};

/* Spreads the prefetching of a panel evenly over the steps of work on the panel before it.
 * One round fetches a cache line from each of PREFETCH_ROWS rows. */
struct prefetcher {
    const uint8_t *const *rows; /* the first row of the next round */
    size_t offset;              /* of the next round, within those rows */
    size_t bytes;               /* in each row */
    size_t rounds, steps;       /* in all */
    size_t credit;              /* each step earns `rounds`, and each round costs `steps` */
};

INLINE struct prefetcher prefetcher_for(const struct panel *next, size_t steps) {
    size_t lines_per_row = (next->bytes + CACHE_LINE - 1) / CACHE_LINE;
    size_t rounds = next->groups * 8 / PREFETCH_ROWS * lines_per_row;
    return (struct prefetcher){
        .rows = next->rows, .bytes = next->bytes, .rounds = rounds, .steps = steps};
}

/* Prefetches one step's share of the panel. */
INLINE void prefetch_step(struct prefetcher *ahead) {
    ahead->credit += ahead->rounds;
    while (ahead->credit >= ahead->steps) {
        UNROLL for (size_t r = 0; r < PREFETCH_ROWS; r++) PREFETCH(ahead->rows[r] + ahead->offset);
        ahead->offset += CACHE_LINE;
        if (ahead->offset >= ahead->bytes) {
            ahead->offset = 0;
            ahead->rows += PREFETCH_ROWS;
        }
        ahead->credit -= ahead->steps;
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

/* Slowest first. The numbers are panel_rows, row_cost and query_cost. */
static const struct isa isas[] = {
    {"sse2", LOOPS(baseline), TABLE_ROWS, 2.8, 0.09},
    {"avx2", LOOPS(avx2), TABLE_ROWS, 2.1, 0.04},
    {"avx512", LOOPS(avx512), TABLE_ROWS, 2.0, 0.04},
    {"gfni", scan_avx512, add_rows_avx512, add_panel_gfni, extract_gfni, PANEL_ROWS, 1.2, 0.016},
};

/* Returns how many of `isas`, from the first on, this CPU runs. */
static size_t supported_count(void) {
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

static size_t supported_count(void) { return 1; }
#endif

const struct isa *pcbr_isa(size_t number) {
    return number < supported_count() ? &isas[number] : NULL;
}

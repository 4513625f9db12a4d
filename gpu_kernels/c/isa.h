/* The inner loops that each instruction set (ISA) provides, and the data that they work on. */
#ifndef PCBR_ISA_H
#define PCBR_ISA_H

#include <stddef.h>
#include <stdint.h>

#define PREFETCH(address) __builtin_prefetch(address, 0, 2) /* into the L2 cache */

enum {
    CACHE_LINE = 64,
    PANEL_ROWS = 64,     /* the most subpackets in a panel */
    TABLE_ROWS = 32,     /* the most in a panel for vector.h, whose tables must fit the L1 cache */
    PANEL_QUERIES = 256, /* the most queries that share a pass */
    STRIPE_BYTES = 4096, /* the widest panel; memory delivers shorter runs far more slowly */
    PANEL_BLOCK = 256,   /* a query's sums take up whole blocks, of at most this many bytes */
    QUERY_GROUP = 8,     /* sums are kept for whole groups of this many queries */
};

/* A panel is what a shared pass multiplies at once: the same stretch of bytes from several
 * subpackets, which are its rows, and which queries take each of them. */
struct panel {
    size_t groups;  /* of eight rows */
    size_t bytes;   /* in each row */
    size_t queries; /* a multiple of QUERY_GROUP */
    const uint8_t *rows[PANEL_ROWS];
    /* In choices[g], bit r of byte q says that query q takes row r of group g. */
    uint64_t choices[PANEL_ROWS / 8][PANEL_QUERIES / 8];
};

struct isa {
    const char *name;
    /* Returns the XOR of the words of all whole cache lines. Benchmarks compare against it. */
    uint64_t (*scan)(const uint8_t *data, size_t bytes);
    /* sum ^= rows[0] ^ ... ^ rows[count - 1] */
    void (*add_rows)(uint8_t *sum, const uint8_t **rows, size_t count, size_t bytes);
    /* Adds a panel to the sums of all queries, and meanwhile prefetches the next panel. Each
     * instruction set has its own layout of the sums. */
    void (*add_panel)(uint8_t *sums, const struct panel *panel, const struct panel *next);
    /* Copies the sums of QUERY_GROUP queries, from query `first` on, out of that layout. They lie
     * STRIPE_BYTES apart in `out`. */
    void (*extract)(uint8_t *out, const uint8_t *sums, size_t first, size_t queries, size_t bytes);
    size_t panel_rows; /* the most rows that add_panel takes */
    /* What add_panel costs for one row, and for one row and query. Reading a row costs 1. */
    double row_cost, query_cost;
};

/* Returns an instruction set that this CPU runs, or NULL past the last. The slowest is 0. */
const struct isa *pcbr_isa(size_t number);

#endif

/* The inner loops that each instruction set provides. */
#ifndef PCBR_ISA_H
#define PCBR_ISA_H

#include <stddef.h>
#include <stdint.h>

#define PREFETCH(address) __builtin_prefetch(address, 0, 2) /* into the L2 cache */

enum {
    PANEL_ROWS = 64,     /* the most subpackets multiplied at once */
    TABLE_ROWS = 32,     /* and as many as Four Russians takes, whose tables must fit the L1 cache */
    PANEL_QUERIES = 256, /* queries that share a pass */
    STRIPE_BYTES = 4096, /* the widest panel; memory delivers shorter runs far more slowly */
    PANEL_BLOCK = 256,   /* sums are kept in whole blocks of at most this size */
    QUERY_GROUP = 8,     /* and for whole groups of queries */
};

/* The same `bytes` of up to PANEL_ROWS subpackets, and which queries take each of them. */
struct panel {
    size_t groups, bytes, queries; /* groups of eight rows; queries in whole QUERY_GROUPs */
    const uint8_t *rows[PANEL_ROWS];
    uint64_t choices[PANEL_ROWS / 8][PANEL_QUERIES / 8]; /* byte q, bit r: query q takes row r */
};

struct isa {
    const char *name;
    /* The XOR of the words of all whole 64-byte lines: the yardstick of the benchmarks. */
    uint64_t (*scan)(const uint8_t *data, size_t bytes);
    /* sum ^= rows[0] ^ ... ^ rows[count - 1] */
    void (*add_rows)(uint8_t *sum, const uint8_t **rows, size_t count, size_t bytes);
    /* Adds a panel to the sums of all queries, which are laid out as the kernel likes, and
     * meanwhile prefetches the next panel. */
    void (*add_panel)(uint8_t *sums, const struct panel *panel, const struct panel *next);
    /* Puts the sums of the QUERY_GROUP queries from `first` in order, STRIPE_BYTES apart. */
    void (*extract)(uint8_t *out, const uint8_t *sums, size_t first, size_t queries, size_t bytes);
    size_t panel_rows;
    /* What add_panel costs for one row, and for one row and query. Reading a row costs 1. */
    double row_cost, query_cost;
};

/* The instruction sets that this CPU runs, worst first, or NULL past the last. */
const struct isa *pcbr_isa(size_t number);

#endif

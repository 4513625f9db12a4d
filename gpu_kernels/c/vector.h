/* The portable inner loops of `struct isa`. isa.c includes this file once for each vector width,
 * after defining:
 *
 *   NAMED(name)   adds the instruction set's suffix to a name
 *   TARGET        the attribute that lets a function use that instruction set
 *   VECTOR_BYTES  the size of a vector register
 *   BLOCK_BYTES   how much of each row add_panel works on at a time
 */

#define vector NAMED(vector)
#define LANES (BLOCK_BYTES / VECTOR_BYTES) /* vectors in a block */
#define TABLES (TABLE_ROWS / 4)

typedef uint64_t vector __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias));

/* Adds `count` rows, at most eight, to `sum`. Unless `next` is NULL, it prefetches LEAD_BYTES ahead
 * in each row, and goes on into the matching row of `next` when it passes the end. */
TARGET INLINE void NAMED(add_few_rows)(uint8_t *sum, const uint8_t **rows, const uint8_t **next,
                                       const size_t count, size_t bytes) {
    const uint8_t *row[8];
    UNROLL for (size_t r = 0; r < count; r++) row[r] = rows[r];
    size_t at = 0;
    size_t lead = bytes < LEAD_BYTES ? bytes : LEAD_BYTES;
    for (; at + CACHE_LINE <= bytes; at += CACHE_LINE) {
        if (next) {
            UNROLL for (size_t r = 0; r < count; r++)
                PREFETCH(at + lead < bytes ? row[r] + at + lead : next[r] + (at + lead - bytes));
        }
        UNROLL for (size_t lane = 0; lane < CACHE_LINE; lane += VECTOR_BYTES) {
            vector total = *(vector *)(sum + at + lane);
            UNROLL for (size_t r = 0; r < count; r++) total ^= *(const vector *)(row[r] + at + lane);
            *(vector *)(sum + at + lane) = total;
        }
    }
    for (; at < bytes; at++) {
        UNROLL for (size_t r = 0; r < count; r++) sum[at] ^= row[r][at];
    }
}

/* Each call below has a constant count, so that its loops over the rows are unrolled. */
TARGET static void NAMED(add_rows)(uint8_t *sum, const uint8_t **rows, size_t count, size_t bytes) {
    while (count >= 8) {
        const uint8_t **next = count >= 16 ? rows + 8 : rows;
        NAMED(add_few_rows)(sum, rows, next, 8, bytes);
        rows += 8;
        count -= 8;
    }
    if (count & 4) {
        NAMED(add_few_rows)(sum, rows, NULL, 4, bytes);
        rows += 4;
    }
    if (count & 2) {
        NAMED(add_few_rows)(sum, rows, NULL, 2, bytes);
        rows += 2;
    }
    if (count & 1) NAMED(add_few_rows)(sum, rows, NULL, 1, bytes);
}

TARGET static uint64_t NAMED(scan)(const uint8_t *data, size_t bytes) {
    vector total = {0};
    for (size_t at = 0; at + CACHE_LINE <= bytes; at += CACHE_LINE) {
        UNROLL for (size_t lane = 0; lane < CACHE_LINE; lane += VECTOR_BYTES)
            total ^= *(const vector *)(data + at + lane);
    }
    uint64_t word = 0;
    for (size_t i = 0; i < VECTOR_BYTES / 8; i++) word ^= total[i];
    return word;
}

/* Fills `table` with the sums of all 16 subsets of four rows, for the block at offset `at`.
 * Bit r of an entry's number says whether row r is in it. */
TARGET INLINE void NAMED(tabulate)(vector table[16][LANES], const uint8_t *const *rows, size_t at,
                                   size_t bytes) {
    uint8_t padded[4][BLOCK_BYTES];
    const vector *row[4];
    for (size_t r = 0; r < 4; r++) {
        row[r] = (const vector *)(rows[r] + at);
        if (bytes - at < BLOCK_BYTES) { /* never read past the end of a row */
            memset(padded[r], 0, BLOCK_BYTES);
            row[r] = memcpy(padded[r], rows[r] + at, bytes - at);
        }
    }
    for (size_t lane = 0; lane < LANES; lane++) {
        vector a = row[0][lane];
        vector b = row[1][lane];
        vector c = row[2][lane];
        vector d = row[3][lane];
        vector zero = {0};
        vector low[4] = {zero, a, b, a ^ b};
        vector high[4] = {zero, c, d, c ^ d};
        UNROLL for (size_t entry = 0; entry < 16; entry++)
            table[entry][lane] = low[entry % 4] ^ high[entry / 4];
    }
}

/* Adds one entry of each table to the sum of each of four queries. entries[q][t] is where query
 * q's entry of table t begins, in bytes from `tables`. `table_count` is even. */
TARGET INLINE void NAMED(look_up)(vector *sum, const uint8_t *tables, uint16_t entries[][TABLES],
                                  const size_t table_count) {
    for (size_t q = 0; q < 4; q++, sum += LANES) {
        vector total[LANES];
        UNROLL for (size_t lane = 0; lane < LANES; lane++) total[lane] = sum[lane];
        UNROLL for (size_t t = 0; t < TABLES && t < table_count; t += 2) {
            const vector *one = (const vector *)(tables + entries[q][t]);
            const vector *two = (const vector *)(tables + entries[q][t + 1]);
            UNROLL for (size_t lane = 0; lane < LANES; lane++) total[lane] ^= one[lane] ^ two[lane];
        }
        UNROLL for (size_t lane = 0; lane < LANES; lane++) sum[lane] = total[lane];
    }
}

/* Adds a panel by the Method of Four Russians: every four rows get a table of their 16 possible
 * sums, so that one look-up adds all four for a query. Sums lie as [block][query][BLOCK_BYTES]. */
TARGET static void NAMED(add_panel)(uint8_t *sums, const struct panel *panel,
                                    const struct panel *next) {
    _Alignas(CACHE_LINE) vector tables[TABLES][16][LANES];
    uint16_t entries[PANEL_QUERIES][TABLES];
    const size_t queries = panel->queries;
    const size_t bytes = panel->bytes;
    const size_t table_count = 2 * panel->groups;
    const size_t blocks = (bytes + BLOCK_BYTES - 1) / BLOCK_BYTES;
    struct prefetcher ahead = prefetcher_for(next, blocks * (table_count + queries / 4));

    /* Each half of a byte of choices picks an entry of one table, the same for every block. */
    for (size_t t = 0; t < table_count; t++) {
        const uint8_t *choices = (const uint8_t *)panel->choices[t / 2];
        for (size_t q = 0; q < queries; q++)
            entries[q][t] = (uint16_t)((t * 16 + ((choices[q] >> (t % 2 * 4)) & 15)) * BLOCK_BYTES);
    }

    vector *sum = (vector *)sums;
    for (size_t at = 0; at < bytes; at += BLOCK_BYTES) {
        for (size_t t = 0; t < table_count; t++) {
            prefetch_step(&ahead);
            NAMED(tabulate)(tables[t], panel->rows + 4 * t, at, bytes);
        }
        for (size_t q = 0; q < queries; q += 4, sum += 4 * LANES) {
            prefetch_step(&ahead);
            /* Both calls do the same, but the first one's constant leaves no loop once compiled. */
            if (table_count == TABLES)
                NAMED(look_up)(sum, (const uint8_t *)tables, entries + q, TABLES);
            else
                NAMED(look_up)(sum, (const uint8_t *)tables, entries + q, table_count);
        }
    }
}

TARGET static void NAMED(extract)(uint8_t *out, const uint8_t *sums, size_t first, size_t queries,
                                  size_t bytes) {
    for (size_t at = 0; at < bytes; at += BLOCK_BYTES) {
        for (size_t q = 0; q < QUERY_GROUP; q++) {
            vector *to = (vector *)(out + q * STRIPE_BYTES + at);
            const vector *from = (const vector *)(sums + at * queries + (first + q) * BLOCK_BYTES);
            UNROLL for (size_t lane = 0; lane < LANES; lane++) to[lane] = from[lane];
        }
    }
}

#undef vector
#undef LANES
#undef TABLES
#undef NAMED
#undef TARGET
#undef VECTOR_BYTES
#undef BLOCK_BYTES

/* The portable inner loops. isa.c includes this once for each vector width. */

#define vector NAMED(vector)
#define LANES (BLOCK_BYTES / VECTOR_BYTES)
#define TABLES (TABLE_ROWS / 4)

typedef uint64_t vector __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias));

/* Prefetches LEAD_BYTES ahead in each row, and past its end in the row of `next` that follows. */
TARGET INLINE void NAMED(add_some)(uint8_t *sum, const uint8_t **rows, const uint8_t **next,
                                   const size_t count, size_t bytes) {
    const uint8_t *row[8];
    UNROLL for (size_t r = 0; r < count; r++) row[r] = rows[r];
    size_t at = 0, lead = bytes < LEAD_BYTES ? bytes : LEAD_BYTES;
    for (; at + 64 <= bytes; at += 64) {
        if (next) UNROLL for (size_t r = 0; r < count; r++)
            PREFETCH(at + lead < bytes ? row[r] + at + lead : next[r] + (at + lead - bytes));
        UNROLL for (size_t lane = 0; lane < 64; lane += VECTOR_BYTES) {
            vector total = *(vector *)(sum + at + lane);
            UNROLL for (size_t r = 0; r < count; r++) total ^= *(const vector *)(row[r] + at + lane);
            *(vector *)(sum + at + lane) = total;
        }
    }
    for (; at < bytes; at++) UNROLL for (size_t r = 0; r < count; r++) sum[at] ^= row[r][at];
}

TARGET static void NAMED(add_rows)(uint8_t *sum, const uint8_t **rows, size_t count, size_t bytes) {
    for (; count >= 8; rows += 8, count -= 8)
        NAMED(add_some)(sum, rows, count >= 16 ? rows + 8 : rows, 8, bytes);
    if (count & 4) NAMED(add_some)(sum, rows, NULL, 4, bytes), rows += 4;
    if (count & 2) NAMED(add_some)(sum, rows, NULL, 2, bytes), rows += 2;
    if (count & 1) NAMED(add_some)(sum, rows, NULL, 1, bytes);
}

TARGET static uint64_t NAMED(scan)(const uint8_t *data, size_t bytes) {
    vector total = {0};
    for (size_t at = 0; at + 64 <= bytes; at += 64)
        UNROLL for (size_t lane = 0; lane < 64; lane += VECTOR_BYTES)
            total ^= *(const vector *)(data + at + lane);
    uint64_t word = 0;
    for (size_t i = 0; i < VECTOR_BYTES / 8; i++) word ^= total[i];
    return word;
}

/* All 16 sums of one block of four rows. */
TARGET INLINE void NAMED(tabulate)(vector table[16][LANES], const uint8_t *const *rows, size_t at,
                                   size_t bytes) {
    uint8_t padded[4][BLOCK_BYTES];
    const vector *row[4];
    for (size_t r = 0; r < 4; r++) {
        row[r] = (const vector *)(rows[r] + at);
        if (bytes - at < BLOCK_BYTES)
            row[r] = memcpy(memset(padded[r], 0, BLOCK_BYTES), rows[r] + at, bytes - at);
    }
    for (size_t lane = 0; lane < LANES; lane++) {
        vector a = row[0][lane], b = row[1][lane], c = row[2][lane], d = row[3][lane];
        vector low[4] = {a ^ a, a, b, a ^ b}, high[4] = {a ^ a, c, d, c ^ d};
        UNROLL for (size_t entry = 0; entry < 16; entry++)
            table[entry][lane] = low[entry % 4] ^ high[entry / 4];
    }
}

/* Adds to the sums of four queries their entries of the first `used` tables. */
TARGET INLINE void NAMED(look_up)(vector *sum, const uint8_t *tables, uint16_t entries[][TABLES],
                                  const size_t used) {
    for (size_t q = 0; q < 4; q++, sum += LANES) {
        vector total[LANES];
        UNROLL for (size_t lane = 0; lane < LANES; lane++) total[lane] = sum[lane];
        UNROLL for (size_t t = 0; t < TABLES && t < used; t += 2) {
            const vector *one = (const vector *)(tables + entries[q][t]);
            const vector *two = (const vector *)(tables + entries[q][t + 1]);
            UNROLL for (size_t lane = 0; lane < LANES; lane++) total[lane] ^= one[lane] ^ two[lane];
        }
        UNROLL for (size_t lane = 0; lane < LANES; lane++) sum[lane] = total[lane];
    }
}

/* Four Russians: one table look-up adds four rows. Sums lie as [block][query][BLOCK_BYTES]. */
TARGET static void NAMED(add_panel)(uint8_t *sums, const struct panel *panel,
                                    const struct panel *next) {
    _Alignas(64) vector tables[TABLES][16][LANES];
    uint16_t entries[PANEL_QUERIES][TABLES];
    const size_t queries = panel->queries, bytes = panel->bytes, used = 2 * panel->groups;
    const size_t blocks = (bytes + BLOCK_BYTES - 1) / BLOCK_BYTES;
    struct prefetcher ahead = prefetcher_for(next, blocks * (used + queries / 4));

    for (size_t t = 0; t < used; t++) {
        const uint8_t *choices = (const uint8_t *)panel->choices[t / 2];
        for (size_t q = 0; q < queries; q++)
            entries[q][t] = (uint16_t)((t * 16 + (choices[q] >> t % 2 * 4 & 15)) * BLOCK_BYTES);
    }
    vector *sum = (vector *)sums;
    for (size_t at = 0; at < bytes; at += BLOCK_BYTES) {
        for (size_t t = 0; t < used; t++) {
            prefetch_step(&ahead);
            NAMED(tabulate)(tables[t], panel->rows + 4 * t, at, bytes);
        }
        for (size_t q = 0; q < queries; q += 4, sum += 4 * LANES) {
            prefetch_step(&ahead);
            if (used == TABLES) /* the same, but with no loop left once it is compiled */
                NAMED(look_up)(sum, (const uint8_t *)tables, entries + q, TABLES);
            else
                NAMED(look_up)(sum, (const uint8_t *)tables, entries + q, used);
        }
    }
}

TARGET static void NAMED(extract)(uint8_t *out, const uint8_t *sums, size_t first, size_t queries,
                                  size_t bytes) {
    for (size_t at = 0; at < bytes; at += BLOCK_BYTES)
        for (size_t q = 0; q < QUERY_GROUP; q++)
            UNROLL for (size_t lane = 0; lane < LANES; lane++)
                ((vector *)(out + q * STRIPE_BYTES + at))[lane] =
                    ((const vector *)(sums + at * queries + (first + q) * BLOCK_BYTES))[lane];
}

#undef vector
#undef LANES
#undef TABLES
#undef NAMED
#undef TARGET
#undef VECTOR_BYTES
#undef BLOCK_BYTES

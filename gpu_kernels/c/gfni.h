/* The shared pass with GFNI, whose affine instruction multiplies 8 x 8 bit matrices.
 *
 * Eight rows are transposed so that each 64-bit word holds one byte position of all eight. One
 * instruction then serves eight queries, and leaves their eight answer bytes side by side.
 * Sums lie as [64-byte block][group of eight queries][eight vectors].
 */
#include <immintrin.h>

#define GFNI __attribute__((target("avx512f,avx512bw,gfni")))
#define BIT_PRODUCT(left, right) _mm512_gf2p8affine_epi64_epi8(left, right, 0)
#define XOR3(a, b, c) _mm512_ternarylogic_epi64(a, b, c, 0x96)
#ifndef IN_REGISTERS /* an emulation of the intrinsics has no such registers */
#define IN_REGISTERS(a, b) __asm__("" : "+v"(a), "+v"(b))
#endif

enum {
    WIDE_QUERIES = 64, /* from this many queries on, several blocks are transposed at a time */
    WIDE_BLOCKS = 4,   /* that many */
};

/* Shuffles the bytes of eight vectors. Seven bits give a byte's place: three for its vector, and
 * four for its place in a 16-byte lane. Each turn rotates those seven bits by one. So three turns
 * bring one byte of each vector together in a word, and four more take them apart again. */
GFNI INLINE void interleave(__m512i v[8], const int turns) {
    UNROLL for (int turn = 0; turn < turns; turn++) {
        __m512i mixed[8];
        UNROLL for (int i = 0; i < 4; i++) {
            mixed[2 * i] = _mm512_unpacklo_epi8(v[i], v[i + 4]);
            mixed[2 * i + 1] = _mm512_unpackhi_epi8(v[i], v[i + 4]);
        }
        UNROLL for (int i = 0; i < 8; i++) v[i] = mixed[i];
    }
}

/* Loads the block at offset `at` of eight rows, and transposes it. `inside` marks the bytes that
 * lie before the rows' end: the others are not read, and count as zeros. */
GFNI INLINE void transpose_rows(__m512i out[8], const uint8_t *const *rows, size_t at,
                                __mmask64 inside) {
    __m512i v[8];
    UNROLL for (int r = 0; r < 8; r++) v[7 - r] = _mm512_maskz_loadu_epi8(inside, rows[r] + at);
    interleave(v, 3);
    /* The product with this constant transposes the bits of each word. */
    UNROLL for (int i = 0; i < 8; i++)
        out[i] = BIT_PRODUCT(_mm512_set1_epi64(0x0102040810204080), v[i]);
}

/* Adds one or two groups of transposed rows to the sums of one or two groups of queries. Two
 * products share one three-way XOR, which keeps the multiplier busy on every cycle. */
GFNI INLINE void add_groups(__m512i *total, __m512i block[][8], const struct panel *panel,
                            size_t first_row_group, size_t first_query_group, const int row_groups,
                            const int query_groups) {
    __m512i choices[2][2];
    UNROLL for (int g = 0; g < row_groups; g++) {
        UNROLL for (int q = 0; q < query_groups; q++) {
            uint64_t matrix = panel->choices[first_row_group + g][first_query_group + q];
            choices[q][g] = _mm512_set1_epi64((long long)matrix);
        }
    }
    UNROLL for (int i = 0; i < 8; i++) {
        __m512i one = block[first_row_group][i];
        __m512i two = block[first_row_group + row_groups - 1][i];
        IN_REGISTERS(one, two); /* without this, the compiler loads them again for each product */
        UNROLL for (int q = 0; q < query_groups; q++) {
            if (row_groups == 2)
                total[8 * q + i] = XOR3(total[8 * q + i], BIT_PRODUCT(choices[q][0], one),
                                        BIT_PRODUCT(choices[q][1], two));
            else
                total[8 * q + i] ^= BIT_PRODUCT(choices[q][0], one);
        }
    }
}

/* Adds one transposed block of all the panel's rows to the sums of one or two groups of queries. */
GFNI INLINE void multiply_block(__m512i *sum, __m512i block[][8], const struct panel *panel,
                                size_t first_query_group, const int query_groups) {
    __m512i total[16];
    size_t row_group = 0;
    UNROLL for (int i = 0; i < 8 * query_groups; i++) total[i] = sum[i];
    for (; row_group + 1 < panel->groups; row_group += 2)
        add_groups(total, block, panel, row_group, first_query_group, 2, query_groups);
    if (row_group < panel->groups)
        add_groups(total, block, panel, row_group, first_query_group, 1, query_groups);
    UNROLL for (int i = 0; i < 8 * query_groups; i++) sum[i] = total[i];
}

/* Adds a panel: it transposes `at_once` blocks of each row, multiplies them, and moves on.
 *
 * With many queries it takes several blocks at once, so that their loads overlap. The multiplying
 * then lasts long enough for all the prefetching. With few, it prefetches while transposing too. */
GFNI INLINE void add_blocks(__m512i *sum, const struct panel *panel, const struct panel *next,
                            const size_t at_once) {
    __m512i blocks[WIDE_BLOCKS][PANEL_ROWS / 8][8];
    const size_t query_groups = panel->queries / 8;
    const size_t bytes = panel->bytes;
    const size_t block_count = (bytes + 63) / 64;
    const size_t transposing_steps = at_once == 1 ? panel->groups : 0;
    const size_t steps_per_block = transposing_steps + (query_groups + 1) / 2;
    struct prefetcher ahead = prefetcher_for(next, block_count * steps_per_block);

    for (size_t first = 0; first < bytes; first += 64 * at_once) {
        const size_t end = first + 64 * at_once < bytes ? first + 64 * at_once : bytes;
        for (size_t group = 0; group < panel->groups; group++) {
            for (size_t at = first; at < end; at += 64) {
                __mmask64 inside = bytes - at < 64 ? (1ull << (bytes - at)) - 1 : ~0ull;
                if (at_once == 1) prefetch_step(&ahead);
                size_t block = at / 64 % at_once;
                transpose_rows(blocks[block][group], panel->rows + 8 * group, at, inside);
            }
        }
        for (size_t at = first; at < end; at += 64, sum += panel->queries) {
            for (size_t group = 0; group < query_groups; group += 2) {
                prefetch_step(&ahead);
                if (group + 1 < query_groups)
                    multiply_block(sum + 8 * group, blocks[at / 64 % at_once], panel, group, 2);
                else
                    multiply_block(sum + 8 * group, blocks[at / 64 % at_once], panel, group, 1);
            }
        }
    }
}

GFNI static void add_panel_gfni(uint8_t *sums, const struct panel *panel, const struct panel *next) {
    if (panel->queries < WIDE_QUERIES)
        add_blocks((__m512i *)sums, panel, next, 1);
    else
        add_blocks((__m512i *)sums, panel, next, WIDE_BLOCKS);
}

GFNI static void extract_gfni(uint8_t *out, const uint8_t *sums, size_t first, size_t queries,
                              size_t bytes) {
    for (size_t at = 0; at < bytes; at += 64) {
        const __m512i *block_sums = (const __m512i *)(sums + at * queries);
        __m512i v[8];
        UNROLL for (int i = 0; i < 8; i++) v[i] = block_sums[first + i];
        interleave(v, 4);
        UNROLL for (int q = 0; q < 8; q++) _mm512_store_si512(out + q * STRIPE_BYTES + at, v[q]);
    }
}

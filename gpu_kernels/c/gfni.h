/* The shared pass with GFNI, whose affine instruction multiplies 8 x 8 bit matrices.
 *
 * Eight rows are transposed so that each 64-bit word holds one byte position of all eight. One
 * instruction then serves eight queries, and leaves their eight answer bytes side by side.
 * Sums lie as [64-byte block][group of eight queries][eight vectors].
 */
#include <immintrin.h>

#define GFNI __attribute__((target("avx512f,avx512bw,gfni")))
#define TIMES(left, right) _mm512_gf2p8affine_epi64_epi8(left, right, 0)
#define XOR3(a, b, c) _mm512_ternarylogic_epi64(a, b, c, 0x96)
#ifndef IN_REGISTERS /* an emulation of the intrinsics has no such registers */
#define IN_REGISTERS(a, b) __asm__("" : "+v"(a), "+v"(b))
#endif

enum { WIDE_QUERIES = 64, WIDE_BLOCKS = 4 };

/* Rotates the seven bits that say (which vector, which byte of a 16-byte lane), `turns` times.
 * Three turns bring a byte of each vector together, and four more take them apart again. */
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

GFNI INLINE void transpose_rows(__m512i out[8], const uint8_t *const *rows, size_t at,
                                __mmask64 inside) {
    __m512i v[8];
    UNROLL for (int r = 0; r < 8; r++) v[7 - r] = _mm512_maskz_loadu_epi8(inside, rows[r] + at);
    interleave(v, 3);
    UNROLL for (int i = 0; i < 8; i++) out[i] = TIMES(_mm512_set1_epi64(0x0102040810204080), v[i]);
}

/* Adds `depth` groups of transposed rows to the sums of `count` groups of queries. Two products
 * share one three-way XOR, which keeps the multiplier busy on every cycle. */
GFNI INLINE void add_groups(__m512i *total, __m512i block[][8], const struct panel *panel,
                            size_t group, size_t first, const int depth, const int count) {
    __m512i choices[2][2];
    UNROLL for (int g = 0; g < depth; g++) UNROLL for (int q = 0; q < count; q++)
        choices[q][g] = _mm512_set1_epi64((long long)panel->choices[group + g][first + q]);
    UNROLL for (int i = 0; i < 8; i++) {
        __m512i one = block[group][i], two = block[group + depth - 1][i];
        IN_REGISTERS(one, two); /* or the compiler loads them for each product */
        UNROLL for (int q = 0; q < count; q++)
            if (depth == 2)
                total[8 * q + i] =
                    XOR3(total[8 * q + i], TIMES(choices[q][0], one), TIMES(choices[q][1], two));
            else
                total[8 * q + i] ^= TIMES(choices[q][0], one);
    }
}

/* Adds one transposed block to the sums of `count` groups of queries, from group `first`. */
GFNI INLINE void multiply(__m512i *sum, __m512i block[][8], const struct panel *panel, size_t first,
                          const int count) {
    __m512i total[16];
    size_t group = 0;
    UNROLL for (int i = 0; i < 8 * count; i++) total[i] = sum[i];
    for (; group + 1 < panel->groups; group += 2)
        add_groups(total, block, panel, group, first, 2, count);
    if (group < panel->groups) add_groups(total, block, panel, group, first, 1, count);
    UNROLL for (int i = 0; i < 8 * count; i++) sum[i] = total[i];
}

/* Transposes `width` blocks of each row, then multiplies them. A large batch takes several, whose
 * loads overlap, and multiplies for long enough to do all its prefetching meanwhile. */
GFNI INLINE void add_blocks(__m512i *sum, const struct panel *panel, const struct panel *next,
                            const size_t width) {
    __m512i blocks[WIDE_BLOCKS][PANEL_ROWS / 8][8];
    const size_t octets = panel->queries / 8, bytes = panel->bytes;
    const size_t steps = (bytes + 63) / 64 * ((width == 1 ? panel->groups : 0) + (octets + 1) / 2);
    struct prefetcher ahead = prefetcher_for(next, steps);

    for (size_t first = 0; first < bytes; first += 64 * width) {
        const size_t end = first + 64 * width < bytes ? first + 64 * width : bytes;
        for (size_t group = 0; group < panel->groups; group++)
            for (size_t at = first; at < end; at += 64) {
                __mmask64 inside = bytes - at < 64 ? (1ull << (bytes - at)) - 1 : ~0ull;
                if (width == 1) prefetch_step(&ahead);
                transpose_rows(blocks[at / 64 % width][group], panel->rows + 8 * group, at, inside);
            }
        for (size_t at = first; at < end; at += 64, sum += panel->queries)
            for (size_t octet = 0; octet < octets; octet += 2) {
                prefetch_step(&ahead);
                if (octet + 1 < octets)
                    multiply(sum + 8 * octet, blocks[at / 64 % width], panel, octet, 2);
                else
                    multiply(sum + 8 * octet, blocks[at / 64 % width], panel, octet, 1);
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
        __m512i v[8];
        UNROLL for (int i = 0; i < 8; i++) v[i] = ((const __m512i *)(sums + at * queries))[first + i];
        interleave(v, 4);
        UNROLL for (int q = 0; q < 8; q++) _mm512_store_si512(out + q * STRIPE_BYTES + at, v[q]);
    }
}

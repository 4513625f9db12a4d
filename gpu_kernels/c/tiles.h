/* Cuts a product into tiles, and runs them on threads.
 *
 * A stripe is a stretch of bytes at one offset in every subpacket, and a tile is one stripe of one
 * answer row. When there are too few tiles to keep all threads busy, the terms of each row are
 * split into chunks as well. The chunks' sums are then XORed into the output under a lock.
 */
#ifndef PCBR_TILES_H
#define PCBR_TILES_H

#include <pthread.h>
#include <stdatomic.h>

#include "isa.h"
#include "product.h"

struct tile {
    size_t row;
    size_t offset, bytes; /* of the stripe, within a subpacket */
    size_t chunk;
};

/* One product, as all its threads see it. */
struct job {
    /* Set by the caller of run_job. */
    struct product product;
    void (*run_tile)(struct job *job, struct tile tile, uint8_t *scratch);
    const void *query; /* whatever run_tile needs */
    size_t answers;
    size_t stripe_bytes;
    size_t scratch_bytes; /* of memory that each thread gets for run_tile */
    size_t terms;         /* roughly how many subpackets one row reads */

    /* Set by run_job. */
    const struct isa *isa;
    size_t subpacket_bytes;
    size_t stripes, chunks; /* of each row */
    size_t tiles;
    size_t tiles_per_claim; /* how many a thread takes at a time */
    atomic_size_t next_tile;
    pthread_mutex_t lock;
};

static inline size_t min_size(size_t a, size_t b) { return a < b ? a : b; }
static inline size_t ceil_div(size_t a, size_t b) { return (a + b - 1) / b; }
static inline size_t round_up(size_t size, size_t unit) { return ceil_div(size, unit) * unit; }

/* Returns where a chunk of `count` terms begins. It ends where the next chunk begins. */
static inline size_t chunk_start(const struct job *job, size_t count, size_t chunk) {
    if (job->chunks == 1) return count * chunk; /* the usual case, spared a division */
    return count * chunk / job->chunks;
}

/* Returns how many of the tile's bytes a subpacket has before its message ends. The rest of it is
 * padding, which is not stored. */
static inline size_t stored_bytes(const struct job *job, struct tile tile, size_t subpacket) {
    size_t first = subpacket * job->subpacket_bytes + tile.offset;
    size_t end = job->product.message_bytes;
    return first < end ? min_size(tile.bytes, end - first) : 0;
}

/* Calls run_tile for every tile. Returns 0, or -1 when out of memory. */
int run_job(struct job *job);

/* Puts a tile's finished sum into answer number `answer` of the output. */
void store_sum(struct job *job, struct tile tile, size_t answer, const uint8_t *sum);

#endif

/* Cuts a product into tiles, and runs them on threads.
 *
 * A tile is one stripe of one answer row. When there are too few of those to keep all threads
 * busy, the terms of a row are split into chunks as well, whose sums meet under a lock.
 */
#ifndef PCBR_TILES_H
#define PCBR_TILES_H

#include <pthread.h>
#include <stdatomic.h>

#include "isa.h"
#include "product.h"

struct tile {
    size_t row, offset, bytes, chunk;
};

struct job {
    /* Set by the caller of run_job. */
    struct product product;
    void (*run_tile)(struct job *job, struct tile tile, uint8_t *scratch);
    const void *query;
    size_t answers, stripe_bytes, scratch_bytes;
    size_t terms; /* roughly how many subpackets one row reads */

    /* Set by run_job. */
    const struct isa *isa;
    size_t subpacket_bytes, stripes, chunks, tiles, grain;
    atomic_size_t next_tile;
    pthread_mutex_t lock;
};

static inline size_t least(size_t a, size_t b) { return a < b ? a : b; }
static inline size_t ceil_div(size_t a, size_t b) { return (a + b - 1) / b; }

/* Where this tile's share of `count` terms begins; the next chunk's beginning is its end. */
static inline size_t chunk_start(const struct job *job, size_t count, size_t chunk) {
    return job->chunks == 1 ? count * chunk : count * chunk / job->chunks;
}

/* How much of the tile subpacket `j` has before the message ends. */
static inline size_t stored_bytes(const struct job *job, struct tile tile, size_t j) {
    size_t first = j * job->subpacket_bytes + tile.offset, end = job->product.message_bytes;
    return first < end ? least(tile.bytes, end - first) : 0;
}

int run_job(struct job *job);
void emit(struct job *job, struct tile tile, size_t answer, const uint8_t *sum);

#endif

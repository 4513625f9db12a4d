#include "tiles.h"

#include <stdlib.h>
#include <string.h>

enum {
    MAX_THREADS = 1024,
    THREAD_BYTES = 1 << 20, /* reading this much takes about as long as starting a thread */
    TILES_PER_THREAD = 4,   /* so that a slow thread holds the others up only briefly */
};

void store_sum(struct job *job, struct tile tile, size_t answer, const uint8_t *sum) {
    size_t row = answer * job->product.rows + tile.row;
    uint8_t *out = job->product.out + row * job->subpacket_bytes + tile.offset;
    if (job->chunks == 1) {
        memcpy(out, sum, tile.bytes);
        return;
    }
    pthread_mutex_lock(&job->lock);
    job->isa->add_rows(out, &sum, 1, tile.bytes);
    pthread_mutex_unlock(&job->lock);
}

static inline struct tile numbered_tile(const struct job *job, size_t number) {
    size_t offset = number % job->stripes * job->stripe_bytes;
    size_t row_and_chunk = number / job->stripes;
    return (struct tile){
        .row = row_and_chunk / job->chunks,
        .offset = offset,
        .bytes = min_size(job->stripe_bytes, job->subpacket_bytes - offset),
        .chunk = row_and_chunk % job->chunks,
    };
}

/* The body of each thread: it claims tiles and runs them, until none is left. */
static void *work(void *argument) {
    struct job *job = argument;
    uint8_t *scratch = aligned_alloc(CACHE_LINE, job->scratch_bytes);
    if (!scratch) return NULL;
    for (;;) {
        size_t first = atomic_fetch_add(&job->next_tile, job->tiles_per_claim);
        if (first >= job->tiles) break;
        size_t end = min_size(first + job->tiles_per_claim, job->tiles);
        for (size_t number = first; number < end; number++)
            job->run_tile(job, numbered_tile(job, number), scratch);
    }
    free(scratch);
    return NULL;
}

/* Decides how the job is cut into tiles, and returns how many threads it is worth. */
static size_t plan_tiles(struct job *job) {
    const struct product *product = &job->product;
    job->subpacket_bytes = ceil_div(product->message_bytes, product->subpackets);
    job->stripes = ceil_div(job->subpacket_bytes, job->stripe_bytes);

    size_t touched_bytes = product->rows * job->subpacket_bytes * (job->terms + job->answers);
    size_t useful_threads = 1 + touched_bytes / THREAD_BYTES;
    size_t threads = min_size(min_size(product->threads, useful_threads), MAX_THREADS);

    size_t wanted_tiles = threads == 1 ? 1 : threads * TILES_PER_THREAD;
    size_t all_stripes = product->rows * job->stripes;
    size_t max_chunks = 1 + job->terms / PANEL_ROWS;
    job->chunks = min_size(ceil_div(wanted_tiles, all_stripes), max_chunks);
    job->tiles = all_stripes * job->chunks;
    job->tiles_per_claim = ceil_div(job->tiles, 4 * wanted_tiles);
    return threads;
}

int run_job(struct job *job) {
    const struct product *product = &job->product;
    job->isa = pcbr_isa(product->isa);
    size_t threads = plan_tiles(job);
    if (job->chunks > 1) /* their sums are XORed into the output */
        memset(product->out, 0, job->answers * product->rows * job->subpacket_bytes);
    atomic_init(&job->next_tile, 0);
    pthread_mutex_init(&job->lock, NULL);

    /* The calling thread works too. A thread that cannot start, or gets no scratch memory, leaves
     * its tiles to the others. */
    pthread_t extra_threads[MAX_THREADS];
    size_t started = 0;
    while (started + 1 < threads) {
        if (pthread_create(&extra_threads[started], NULL, work, job) != 0) break;
        started++;
    }
    work(job);
    for (size_t i = 0; i < started; i++) pthread_join(extra_threads[i], NULL);
    pthread_mutex_destroy(&job->lock);

    int all_tiles_ran = atomic_load(&job->next_tile) >= job->tiles;
    return all_tiles_ran ? 0 : -1;
}

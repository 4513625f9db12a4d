#include "tiles.h"

#include <stdlib.h>
#include <string.h>

enum {
    MAX_THREADS = 1024,
    THREAD_BYTES = 1 << 20, /* reading this much takes about as long as starting a thread */
    TILES_PER_THREAD = 4,   /* so that a slow thread holds the others up only briefly */
};

void emit(struct job *job, struct tile tile, size_t answer, const uint8_t *sum) {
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

static void *work(void *argument) {
    struct job *job = argument;
    uint8_t *scratch = aligned_alloc(64, job->scratch_bytes);
    size_t first;
    while (scratch && (first = atomic_fetch_add(&job->next_tile, job->grain)) < job->tiles)
        for (size_t number = first; number < least(first + job->grain, job->tiles); number++) {
            size_t offset = number % job->stripes * job->stripe_bytes, rest = number / job->stripes;
            size_t bytes = least(job->stripe_bytes, job->subpacket_bytes - offset);
            job->run_tile(job, (struct tile){rest / job->chunks, offset, bytes, rest % job->chunks},
                          scratch);
        }
    free(scratch);
    return NULL;
}

int run_job(struct job *job) {
    const struct product *product = &job->product;
    job->isa = pcbr_isa(product->isa);
    job->subpacket_bytes = ceil_div(product->message_bytes, product->subpackets);
    job->stripes = ceil_div(job->subpacket_bytes, job->stripe_bytes);

    size_t answer_bytes = product->rows * job->subpacket_bytes;
    size_t worth = 1 + answer_bytes * (job->terms + job->answers) / THREAD_BYTES;
    size_t threads = least(least(product->threads, worth), MAX_THREADS);
    size_t wanted = threads == 1 ? 1 : threads * TILES_PER_THREAD;
    job->chunks = least(ceil_div(wanted, product->rows * job->stripes), 1 + job->terms / PANEL_ROWS);
    job->tiles = product->rows * job->stripes * job->chunks;
    job->grain = ceil_div(job->tiles, 4 * wanted);
    if (job->chunks > 1) memset(product->out, 0, job->answers * answer_bytes);

    /* A thread that cannot start, or gets no scratch memory, leaves its tiles to the others. */
    pthread_t started[MAX_THREADS];
    size_t count = 0;
    atomic_init(&job->next_tile, 0);
    pthread_mutex_init(&job->lock, NULL);
    while (count + 1 < threads && pthread_create(&started[count], NULL, work, job) == 0) count++;
    work(job);
    while (count) pthread_join(started[--count], NULL);
    pthread_mutex_destroy(&job->lock);
    return atomic_load(&job->next_tile) >= job->tiles ? 0 : -1;
}

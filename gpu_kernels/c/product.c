/* The two ways to multiply, and the one place that chooses between them.
 *
 * Direct: each query reads only the subpackets that it names. Memory is the limit.
 * Shared: selections of one shape read every subpacket once between them, a panel at a time.
 */
#include <stdlib.h>
#include <string.h>

#include "tiles.h"

enum {
    DIRECT_BYTES = 16384, /* the stripe of a direct sum, which stays in the L1 cache */
    QUEUE_ROWS = 256,
    SPARSE_AHEAD = 24, /* subpackets on their way from memory: as many as a core can wait for */
    SPARE_BYTES = PANEL_ROWS * (STRIPE_BYTES + 64), /* for a gathered panel, or extracted sums */
    CACHED_HEIGHT = 512, /* a direct tile of at most this many rows stays in the L3 cache */
};

struct batch {
    struct selection selection;
    size_t width, digit_bytes; /* bits in a digit, and bytes in a query */
    size_t words;              /* 64-bit words that hold one bit of every query */
    uint64_t *planes;          /* [bit of the packed digits][word] */
};

/* A direct sum. Subpackets queue up, to be read several at a time. Of those that a tile meets,
 * only the one in which the message ends can be short, so two queues serve. */
struct sum {
    struct job *job;
    struct tile tile;
    uint8_t *total;
    struct queue {
        size_t count, bytes;
        const uint8_t *rows[QUEUE_ROWS];
    } queues[2];
};

static void flush(struct sum *sum, struct queue *queue) {
    sum->job->isa->add_rows(sum->total, queue->rows, queue->count, queue->bytes);
    queue->count = 0;
}

static void begin_sum(struct sum *sum, struct job *job, struct tile tile, uint8_t *scratch) {
    sum->job = job, sum->tile = tile, sum->total = memset(scratch, 0, tile.bytes);
    for (int i = 0; i < 2; i++) sum->queues[i].count = sum->queues[i].bytes = 0;
}

static const uint8_t *locate(const struct job *job, struct tile tile, size_t message, size_t j) {
    const struct product *product = &job->product;
    return product->data + message * product->message_bytes + j * job->subpacket_bytes + tile.offset;
}

static inline void add_term(struct sum *sum, size_t message, size_t j) {
    size_t bytes = stored_bytes(sum->job, sum->tile, j);
    if (!bytes) return;
    struct queue *queue = &sum->queues[bytes < sum->tile.bytes];
    queue->bytes = bytes;
    queue->rows[queue->count++] = locate(sum->job, sum->tile, message, j);
    if (queue->count == QUEUE_ROWS) flush(sum, queue);
}

static void end_sum(struct sum *sum, size_t answer) {
    for (int i = 0; i < 2; i++) flush(sum, &sum->queues[i]);
    emit(sum->job, sum->tile, answer, sum->total);
}

static void prefetch_term(const struct job *job, struct tile tile, size_t number) {
    size_t message = number / job->product.subpackets, j = number % job->product.subpackets;
    size_t bytes = least(stored_bytes(job, tile, j), STRIPE_BYTES);
    for (size_t at = 0; at < bytes; at += 64) PREFETCH(locate(job, tile, message, j) + at);
}

/* Rows are often a few scattered subpackets, so this looks ahead into the rows that follow. */
static void sparse_tile(struct job *job, struct tile tile, uint8_t *scratch) {
    const struct sparse *sparse = job->query;
    size_t first = (size_t)sparse->bounds[tile.row], all = (size_t)sparse->bounds[job->product.rows];
    size_t count = (size_t)sparse->bounds[tile.row + 1] - first, subpackets = job->product.subpackets;
    size_t end = first + chunk_start(job, count, tile.chunk + 1);
    struct sum sum;
    begin_sum(&sum, job, tile, scratch);
    for (size_t i = first + chunk_start(job, count, tile.chunk); i < end; i++) {
        size_t number = (size_t)sparse->numbers[i];
        if (count < SPARSE_AHEAD && i + SPARSE_AHEAD < all)
            prefetch_term(job, tile, (size_t)sparse->numbers[i + SPARSE_AHEAD]);
        add_term(&sum, number / subpackets, number % subpackets);
    }
    end_sum(&sum, 0);
}

int pcbr_sparse(struct product product, struct sparse sparse) {
    struct job job = {.product = product, .run_tile = sparse_tile, .query = &sparse, .answers = 1,
                      .stripe_bytes = DIRECT_BYTES, .scratch_bytes = DIRECT_BYTES,
                      .terms = (size_t)sparse.bounds[product.rows] / product.rows};
    return run_job(&job);
}

/* The messages first, first + step, ... below end: a tile's share of its column. */
struct column {
    size_t first, step, end;
};

static struct column column_of(const struct job *job, struct tile tile) {
    const struct selection *selection = &((const struct batch *)job->query)->selection;
    size_t step = selection->block_length, top = (selection->first_column + tile.row) % step;
    size_t height = (job->product.messages + step - 1 - top) / step;
    return (struct column){top + chunk_start(job, height, tile.chunk) * step, step,
                           top + chunk_start(job, height, tile.chunk + 1) * step};
}

static void direct_tile(struct job *job, struct tile tile, uint8_t *scratch) {
    const struct batch *batch = job->query;
    struct column column = column_of(job, tile);
    for (size_t query = 0; query < job->answers; query++) {
        const uint8_t *digits = batch->selection.digits + query * batch->digit_bytes;
        struct sum sum;
        begin_sum(&sum, job, tile, scratch);
        for (size_t message = column.first; message < column.end; message += column.step) {
            size_t bit = message * batch->width, last = bit + batch->width - 1;
            size_t pair = digits[bit / 8] | (size_t)digits[last / 8] << 8;
            size_t digit = pair >> bit % 8 & ((1u << batch->width) - 1);
            if (digit) add_term(&sum, message, digit - 1);
        }
        end_sum(&sum, query);
    }
}

/* In each byte lane of eight words, bit i of word j trades places with bit j of word i. */
static inline void transpose_bits(uint64_t words[8]) {
    static const uint64_t masks[] = {0x5555555555555555, 0x3333333333333333, 0x0f0f0f0f0f0f0f0f};
    for (int stage = 0; stage < 3; stage++)
        for (int i = 0, span = 1 << stage; i < 8; i++)
            if (!(i & span)) {
                uint64_t swap = (words[i] >> span ^ words[i + span]) & masks[stage];
                words[i + span] ^= swap;
                words[i] ^= swap << span;
            }
}

/* Turns the digits on their side, so that a message's bits of all queries lie together. Query
 * 8i + b goes to bit i of byte b, from where one more transpose_bits takes it to byte 8i + b. */
static int make_planes(struct batch *batch) {
    size_t queries = batch->selection.queries, words = batch->words = ceil_div(queries, 64);
    uint8_t *planes = malloc(ceil_div(batch->digit_bytes, 8) * 64 * words * 8);
    if (!planes) return -1;
    for (size_t at = 0; at < batch->digit_bytes; at += 8)
        for (size_t byte = 0; byte < 8 * words; byte++) {
            uint64_t bits[8] = {0};
            for (size_t i = 0, q = byte / 8 * 64 + byte % 8; i < 8 && q < queries; i++, q += 8) {
                const uint8_t *source = batch->selection.digits + q * batch->digit_bytes + at;
                if (at + 8 <= batch->digit_bytes)
                    memcpy(&bits[i], source, 8);
                else
                    memcpy(&bits[i], source, batch->digit_bytes - at);
            }
            transpose_bits(bits);
            for (size_t bit = 0; bit < 64; bit++)
                planes[(8 * at + bit) * words * 8 + byte] = (uint8_t)(bits[bit % 8] >> bit / 8 * 8);
        }
    batch->planes = (uint64_t *)planes;
    return 0;
}

/* Fills a panel with subpacket j of the next messages of a column. */
static void fill_panel(struct panel *panel, const struct job *job, struct tile tile,
                       struct column *column, size_t j) {
    const struct batch *batch = job->query;
    const size_t most = job->isa->panel_rows / 8;
    for (panel->groups = 0; panel->groups < most && column->first < column->end;) {
        uint64_t takers[PANEL_QUERIES / 64][8] = {{0}};
        const uint8_t **rows = panel->rows + 8 * panel->groups;
        for (size_t r = 0; r < 8; r++, column->first += column->step) {
            if (column->first >= column->end) { /* a filler that no query takes */
                rows[r] = rows[0];
                continue;
            }
            rows[r] = locate(job, tile, column->first, j);
            const uint64_t *planes = batch->planes + column->first * batch->width * batch->words;
            for (size_t word = 0; word < batch->words; word++) {
                uint64_t equal = ~0ull;
                for (size_t bit = 0; bit < batch->width; bit++)
                    equal &= planes[bit * batch->words + word] ^ (((j + 1) >> bit & 1) - 1ull);
                takers[word][r] = equal;
            }
        }
        for (size_t word = 0; word < batch->words; word++) transpose_bits(takers[word]);
        memcpy(panel->choices[panel->groups++], takers, sizeof takers);
    }
}

/* A tile's first panel was not prefetched. Memory delivers it several times faster row by row
 * than as the kernels read it, across all rows, so it is copied. */
static void gather_panel(struct panel *panel, uint8_t *room) {
    for (size_t r = 0; r < 8 * panel->groups; r++, room += ceil_div(panel->bytes, 64) * 64 + 64)
        panel->rows[r] = memcpy(room, panel->rows[r], panel->bytes);
}

static void shared_tile(struct job *job, struct tile tile, uint8_t *scratch) {
    size_t queries = ceil_div(job->answers, QUERY_GROUP) * QUERY_GROUP;
    uint8_t *sums = scratch + SPARE_BYTES;
    memset(sums, 0, queries * ceil_div(tile.bytes, PANEL_BLOCK) * PANEL_BLOCK);

    static const struct panel none;
    struct panel panels[2], *panel = NULL, *next = panels;
    for (size_t j = 0; j < job->product.subpackets && stored_bytes(job, tile, j); j++)
        for (struct column column = column_of(job, tile); column.first < column.end;) {
            next->queries = queries, next->bytes = stored_bytes(job, tile, j);
            fill_panel(next, job, tile, &column, j);
            if (panel)
                job->isa->add_panel(sums, panel, next);
            else
                gather_panel(next, scratch);
            panel = next, next = panels + (next == panels);
        }
    if (panel) job->isa->add_panel(sums, panel, &none);

    for (size_t query = 0; query < job->answers; query++) {
        if (query % QUERY_GROUP == 0) job->isa->extract(scratch, sums, query, queries, tile.bytes);
        emit(job, tile, query, scratch + query % QUERY_GROUP * STRIPE_BYTES);
    }
}

/* Compares the costs of one column, in subpackets read. Digits are taken to be uniform. */
static int sharing_pays(const struct product *product, size_t height, size_t queries) {
    const struct isa *isa = pcbr_isa(product->isa);
    double subpackets = (double)product->subpackets;
    double padded = (double)(ceil_div(queries, QUERY_GROUP) * QUERY_GROUP);
    double direct = (double)(queries * height) * subpackets / (subpackets + 1);
    if (height <= CACHED_HEIGHT) direct *= 0.6;
    double rows = (double)(ceil_div(height, 8) * 8) * subpackets;
    double gathered = (double)least(height, isa->panel_rows);
    return rows * (isa->row_cost + padded * isa->query_cost) + gathered + padded < direct;
}

int pcbr_select(struct product product, struct selection selection) {
    struct batch batch = {.selection = selection};
    while (product.subpackets >> batch.width) batch.width++;
    batch.digit_bytes = ceil_div(product.messages * batch.width, 8);
    size_t height = ceil_div(product.messages, selection.block_length);
    size_t answer_bytes = product.rows * ceil_div(product.message_bytes, product.subpackets);

    for (size_t left = selection.queries, count; left; left -= count) {
        count = batch.selection.queries = least(left, PANEL_QUERIES);
        struct job job = {.product = product, .run_tile = direct_tile, .query = &batch,
                          .answers = count, .stripe_bytes = DIRECT_BYTES,
                          .scratch_bytes = DIRECT_BYTES, .terms = height};
        if (selection.method == METHOD_SHARED ||
            (selection.method == METHOD_BEST && sharing_pays(&product, height, count))) {
            if (make_planes(&batch)) return -1;
            job.run_tile = shared_tile, job.stripe_bytes = STRIPE_BYTES;
            job.scratch_bytes = SPARE_BYTES + (count + QUERY_GROUP) * STRIPE_BYTES;
        }
        int failed = run_job(&job);
        free(batch.planes), batch.planes = NULL;
        if (failed) return -1;
        batch.selection.digits += count * batch.digit_bytes;
        product.out += count * answer_bytes;
    }
    return 0;
}

const char *pcbr_isa_name(size_t isa) { return pcbr_isa(isa) ? pcbr_isa(isa)->name : NULL; }

uint64_t pcbr_scan(size_t isa, const uint8_t *data, size_t bytes) {
    return pcbr_isa(isa)->scan(data, bytes);
}

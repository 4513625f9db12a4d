/* The two ways to multiply, and the one place that chooses between them.
 *
 * Direct: each query reads only the subpackets that it names. Memory is the limit.
 * Shared: selections of one shape read every subpacket once between them, a panel at a time.
 *
 * A sparse query is always multiplied directly. Everything is in one file so that the compiler can
 * inline the small functions that run for every term.
 */
#include <stdlib.h>
#include <string.h>

#include "tiles.h"

enum {
    DIRECT_BYTES = 16384, /* the stripe of a direct sum, which stays in the L1 cache */
    QUEUE_ROWS = 256,
    SPARSE_AHEAD = 24, /* subpackets on their way from memory: as many as a core can wait for */
    /* A shared tile's scratch memory begins with room for a copied panel, or extracted sums. */
    SPARE_BYTES = PANEL_ROWS * (STRIPE_BYTES + CACHE_LINE),
    CACHED_HEIGHT = 512, /* a direct tile of at most this many terms stays in the L3 cache */
};

/* Up to PANEL_QUERIES selections, which make one job. */
struct batch {
    struct selection selection;
    size_t digit_bits;
    size_t query_bytes; /* of one query's packed digits */
    size_t plane_words; /* 64-bit words in a plane */
    uint64_t *planes;   /* for a shared pass only: see make_planes */
};

/* ---- Direct sums ---- */

/* Terms that wait to be added together, since reading several at a time is faster. */
struct queue {
    size_t count;
    size_t bytes; /* in each of them */
    const uint8_t *rows[QUEUE_ROWS];
};

/* The running sum of one tile for one query. */
struct sum {
    struct job *job;
    struct tile tile;
    uint8_t *total;
    /* Queue 0 is for terms that fill the tile, and queue 1 for shorter ones. Those all have the
     * same length, since only the subpacket in which a message ends can be short. */
    struct queue queues[2];
};

static void flush(struct sum *sum, struct queue *queue) {
    sum->job->isa->add_rows(sum->total, queue->rows, queue->count, queue->bytes);
    queue->count = 0;
}

static void begin_sum(struct sum *sum, struct job *job, struct tile tile, uint8_t *scratch) {
    sum->job = job;
    sum->tile = tile;
    sum->total = memset(scratch, 0, tile.bytes);
    for (int i = 0; i < 2; i++) {
        sum->queues[i].bytes = 0;
        sum->queues[i].count = 0;
    }
}

/* Returns the address of the tile's stripe in one subpacket of one message. */
static const uint8_t *locate(const struct job *job, struct tile tile, size_t message,
                             size_t subpacket) {
    const struct product *product = &job->product;
    return product->data + message * product->message_bytes + subpacket * job->subpacket_bytes +
           tile.offset;
}

static inline void add_term(struct sum *sum, size_t message, size_t subpacket) {
    size_t bytes = stored_bytes(sum->job, sum->tile, subpacket);
    if (!bytes) return;
    int is_short = bytes < sum->tile.bytes;
    struct queue *queue = &sum->queues[is_short];
    queue->bytes = bytes;
    queue->rows[queue->count++] = locate(sum->job, sum->tile, message, subpacket);
    if (queue->count == QUEUE_ROWS) flush(sum, queue);
}

static void end_sum(struct sum *sum, size_t answer) {
    for (int i = 0; i < 2; i++) flush(sum, &sum->queues[i]);
    store_sum(sum->job, sum->tile, answer, sum->total);
}

/* ---- Sparse queries ---- */

static void prefetch_term(const struct job *job, struct tile tile, size_t number) {
    size_t message = number / job->product.subpackets;
    size_t subpacket = number % job->product.subpackets;
    size_t bytes = min_size(stored_bytes(job, tile, subpacket), STRIPE_BYTES);
    for (size_t at = 0; at < bytes; at += CACHE_LINE)
        PREFETCH(locate(job, tile, message, subpacket) + at);
}

/* Computes one tile of a sparse query. A row often has just a few scattered terms, too few to keep
 * memory busy. Such a row prefetches the terms of the rows that follow it. */
static void sparse_tile(struct job *job, struct tile tile, uint8_t *scratch) {
    const struct sparse *sparse = job->query;
    size_t row_start = (size_t)sparse->bounds[tile.row];
    size_t all_terms = (size_t)sparse->bounds[job->product.rows];
    size_t row_terms = (size_t)sparse->bounds[tile.row + 1] - row_start;
    size_t subpackets = job->product.subpackets;
    size_t end = row_start + chunk_start(job, row_terms, tile.chunk + 1);
    struct sum sum;
    begin_sum(&sum, job, tile, scratch);
    for (size_t i = row_start + chunk_start(job, row_terms, tile.chunk); i < end; i++) {
        size_t number = (size_t)sparse->numbers[i];
        if (row_terms < SPARSE_AHEAD && i + SPARSE_AHEAD < all_terms)
            prefetch_term(job, tile, (size_t)sparse->numbers[i + SPARSE_AHEAD]);
        add_term(&sum, number / subpackets, number % subpackets);
    }
    end_sum(&sum, 0);
}

int pcbr_sparse(struct product product, struct sparse sparse) {
    struct job job = {
        .product = product,
        .run_tile = sparse_tile,
        .query = &sparse,
        .answers = 1,
        .stripe_bytes = DIRECT_BYTES,
        .scratch_bytes = DIRECT_BYTES,
        .terms = (size_t)sparse.bounds[product.rows] / product.rows,
    };
    return run_job(&job);
}

/* ---- Selections, one by one ---- */

/* A tile's share of its column: the messages first, first + step, ... below end. */
struct column {
    size_t first, step, end;
};

static struct column column_of(const struct job *job, struct tile tile) {
    const struct batch *batch = job->query;
    size_t step = batch->selection.block_length;
    size_t top = (batch->selection.first_column + tile.row) % step;
    size_t height = (job->product.messages + step - 1 - top) / step;
    return (struct column){
        .first = top + chunk_start(job, height, tile.chunk) * step,
        .step = step,
        .end = top + chunk_start(job, height, tile.chunk + 1) * step,
    };
}

/* Unpacks one message's digit, which may straddle two bytes. */
static inline size_t digit_of(const uint8_t *digits, size_t digit_bits, size_t message) {
    size_t first_bit = message * digit_bits;
    size_t last_bit = first_bit + digit_bits - 1;
    size_t two_bytes = digits[first_bit / 8] | ((size_t)digits[last_bit / 8] << 8);
    return (two_bytes >> (first_bit % 8)) & ((1u << digit_bits) - 1);
}

/* Computes one tile for each query in turn. */
static void direct_tile(struct job *job, struct tile tile, uint8_t *scratch) {
    const struct batch *batch = job->query;
    struct column column = column_of(job, tile);
    for (size_t query = 0; query < job->answers; query++) {
        const uint8_t *digits = batch->selection.digits + query * batch->query_bytes;
        struct sum sum;
        begin_sum(&sum, job, tile, scratch);
        for (size_t message = column.first; message < column.end; message += column.step) {
            size_t digit = digit_of(digits, batch->digit_bits, message);
            if (digit) add_term(&sum, message, digit - 1);
        }
        end_sum(&sum, query);
    }
}

/* ---- Selections in a shared pass ---- */

/* Transposes eight 8 x 8 bit matrices, one at each byte position of the words: within that byte,
 * bit i of word j trades places with bit j of word i. */
static inline void transpose_bits(uint64_t words[8]) {
    static const uint64_t masks[] = {0x5555555555555555, 0x3333333333333333, 0x0f0f0f0f0f0f0f0f};
    for (int stage = 0; stage < 3; stage++) {
        const int span = 1 << stage;
        for (int i = 0; i < 8; i++) {
            if ((i & span) == 0) {
                uint64_t difference = ((words[i] >> span) ^ words[i + span]) & masks[stage];
                words[i + span] ^= difference;
                words[i] ^= difference << span;
            }
        }
    }
}

/* Transposes the batch's digits into planes. Plane p holds bit p of every query's packed digits,
 * so that a few word operations tell which queries take a subpacket.
 *
 * Within a word, query 8i + b is bit i of byte b. From there, the transpose_bits in fill_panel
 * takes it to byte 8i + b of the panel's choices. Returns 0, or -1 when out of memory. */
static int make_planes(struct batch *batch) {
    size_t queries = batch->selection.queries;
    size_t words = ceil_div(queries, 64);
    batch->plane_words = words;
    uint8_t *planes = malloc(ceil_div(batch->query_bytes, 8) * 64 * words * 8);
    if (!planes) return -1;
    for (size_t at = 0; at < batch->query_bytes; at += 8) {
        for (size_t byte = 0; byte < 8 * words; byte++) {
            /* Load 64 bits from each of the eight queries that share this byte of a plane. */
            uint64_t bits[8] = {0};
            size_t query = byte / 8 * 64 + byte % 8;
            for (size_t i = 0; i < 8 && query < queries; i++, query += 8) {
                const uint8_t *source = batch->selection.digits + query * batch->query_bytes + at;
                if (at + 8 <= batch->query_bytes) /* a constant size compiles to one load */
                    memcpy(&bits[i], source, 8);
                else
                    memcpy(&bits[i], source, batch->query_bytes - at);
            }
            transpose_bits(bits);
            for (size_t bit = 0; bit < 64; bit++) {
                size_t plane = 8 * at + bit;
                planes[plane * words * 8 + byte] = (uint8_t)(bits[bit % 8] >> (bit / 8 * 8));
            }
        }
    }
    batch->planes = (uint64_t *)planes;
    return 0;
}

/* Given one message's planes, returns a bit for each query of a word whose digit is `digit`. */
static inline uint64_t queries_with_digit(const struct batch *batch, const uint64_t *planes,
                                          size_t word, size_t digit) {
    uint64_t equal = ~0ull;
    for (size_t bit = 0; bit < batch->digit_bits; bit++) {
        uint64_t invert = ((digit >> bit) & 1) - 1ull; /* all ones if the digit has a 0 here */
        equal &= planes[bit * batch->plane_words + word] ^ invert;
    }
    return equal;
}

/* Fills a panel with one subpacket of each of the column's next messages, and moves past them.
 *
 * Rows come in groups of eight. `takers` first has a bit for each query that takes a row. It is
 * then transposed, so that each query has one byte that says which of the eight rows it takes. */
static void fill_panel(struct panel *panel, const struct job *job, struct tile tile,
                       struct column *column, size_t subpacket) {
    const struct batch *batch = job->query;
    const size_t max_groups = job->isa->panel_rows / 8;
    panel->groups = 0;
    while (panel->groups < max_groups && column->first < column->end) {
        uint64_t takers[PANEL_QUERIES / 64][8] = {{0}};
        const uint8_t **rows = panel->rows + 8 * panel->groups;
        for (size_t r = 0; r < 8; r++, column->first += column->step) {
            if (column->first >= column->end) { /* fill the group with a row that no query takes */
                rows[r] = rows[0];
                continue;
            }
            rows[r] = locate(job, tile, column->first, subpacket);
            const uint64_t *planes =
                batch->planes + column->first * batch->digit_bits * batch->plane_words;
            for (size_t word = 0; word < batch->plane_words; word++)
                takers[word][r] = queries_with_digit(batch, planes, word, subpacket + 1);
        }
        for (size_t word = 0; word < batch->plane_words; word++) transpose_bits(takers[word]);
        memcpy(panel->choices[panel->groups++], takers, sizeof takers);
    }
}

/* Copies a panel's rows to `spare`, and points the panel at the copies. This is for a tile's first
 * panel, which was not prefetched. Memory delivers it several times faster row by row than in the
 * order in which add_panel reads, across all rows. */
static void copy_panel(struct panel *panel, uint8_t *spare) {
    for (size_t r = 0; r < 8 * panel->groups; r++) {
        panel->rows[r] = memcpy(spare, panel->rows[r], panel->bytes);
        spare += round_up(panel->bytes, CACHE_LINE) + CACHE_LINE;
    }
}

/* Computes one tile for all queries at once. A panel is added only once the next one is filled, so
 * that add_panel can prefetch that one. */
static void shared_tile(struct job *job, struct tile tile, uint8_t *scratch) {
    size_t queries = round_up(job->answers, QUERY_GROUP);
    uint8_t *sums = scratch + SPARE_BYTES;
    memset(sums, 0, queries * round_up(tile.bytes, PANEL_BLOCK));

    static const struct panel empty_panel;
    struct panel panels[2];
    struct panel *current = NULL;
    struct panel *next = &panels[0];
    for (size_t subpacket = 0; subpacket < job->product.subpackets; subpacket++) {
        if (!stored_bytes(job, tile, subpacket)) break; /* only padding follows */
        struct column column = column_of(job, tile);
        while (column.first < column.end) {
            next->queries = queries;
            next->bytes = stored_bytes(job, tile, subpacket);
            fill_panel(next, job, tile, &column, subpacket);
            if (current)
                job->isa->add_panel(sums, current, next);
            else
                copy_panel(next, scratch);
            current = next;
            next = current == &panels[0] ? &panels[1] : &panels[0];
        }
    }
    if (current) job->isa->add_panel(sums, current, &empty_panel);

    for (size_t query = 0; query < job->answers; query++) {
        size_t place_in_group = query % QUERY_GROUP;
        if (place_in_group == 0) job->isa->extract(scratch, sums, query, queries, tile.bytes);
        store_sum(job, tile, query, scratch + place_in_group * STRIPE_BYTES);
    }
}

/* ---- The choice between the two ---- */

/* Says whether a shared pass over a column of `height` messages should beat direct sums. Costs are
 * counted in subpackets read from memory, and digits are taken to be uniform. */
static int sharing_pays(const struct product *product, size_t height, size_t queries) {
    const struct isa *isa = pcbr_isa(product->isa);
    double subpackets = (double)product->subpackets;
    double padded_queries = (double)round_up(queries, QUERY_GROUP);

    double direct_cost = (double)(queries * height) * subpackets / (subpackets + 1);
    if (height <= CACHED_HEIGHT) direct_cost *= 0.6;

    double panel_rows = (double)round_up(height, 8) * subpackets;
    double copied_rows = (double)min_size(height, isa->panel_rows);
    double cost_per_row = isa->row_cost + padded_queries * isa->query_cost;
    double shared_cost = panel_rows * cost_per_row + copied_rows + padded_queries;
    return shared_cost < direct_cost;
}

/* Answers one batch by the method that suits it. Returns 0, or -1 when out of memory. */
static int answer_batch(struct product product, struct batch batch) {
    size_t queries = batch.selection.queries;
    size_t height = ceil_div(product.messages, batch.selection.block_length);
    struct job job = {.product = product, .query = &batch, .answers = queries, .terms = height};

    int shared = batch.selection.method == METHOD_SHARED;
    if (batch.selection.method == METHOD_BEST) shared = sharing_pays(&product, height, queries);
    if (shared) {
        if (make_planes(&batch) != 0) return -1;
        job.run_tile = shared_tile;
        job.stripe_bytes = STRIPE_BYTES;
        job.scratch_bytes = SPARE_BYTES + (queries + QUERY_GROUP) * STRIPE_BYTES;
    } else {
        job.run_tile = direct_tile;
        job.stripe_bytes = DIRECT_BYTES;
        job.scratch_bytes = DIRECT_BYTES;
    }
    int status = run_job(&job);
    free(batch.planes);
    return status;
}

int pcbr_select(struct product product, struct selection selection) {
    struct batch batch = {.selection = selection};
    while (product.subpackets >> batch.digit_bits) batch.digit_bits++;
    batch.query_bytes = ceil_div(product.messages * batch.digit_bits, 8);
    size_t answer_bytes = product.rows * ceil_div(product.message_bytes, product.subpackets);

    size_t remaining = selection.queries;
    while (remaining) {
        size_t count = min_size(remaining, PANEL_QUERIES);
        batch.selection.queries = count;
        if (answer_batch(product, batch) != 0) return -1;
        batch.selection.digits += count * batch.query_bytes;
        product.out += count * answer_bytes;
        remaining -= count;
    }
    return 0;
}

const char *pcbr_isa_name(size_t isa) {
    const struct isa *found = pcbr_isa(isa);
    return found ? found->name : NULL;
}

uint64_t pcbr_scan(size_t isa, const uint8_t *data, size_t bytes) {
    return pcbr_isa(isa)->scan(data, bytes);
}

// Answers selections a tile at a time, so that they share one read of the messages.

// Notes which queries take which subpackets, in takers[tile][row][subpacket][word]. A word has 64
// bits, one for each query of the tile and each of LEVELS messages, and a thread writes a quarter
// of one. `height`, the number of levels, is a multiple of LEVELS.
//
// The bits are in the order [level][query] for `select_tile`. With `by_query` they are in the order
// [query][level], for `select_wide`.
extern "C" __global__ void __launch_bounds__(THREADS)
find_takers(unsigned short *takers, i64 by_query, i64 queries, i64 subpackets, i64 height, i64 rows,
            i64 message_count, i64 block_length, i64 first_column, const unsigned char *digits,
            i64 digit_bits) {
    const i64 index = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    const i64 subpacket = index / height % subpackets;
    const i64 row = index / height / subpackets;
    if (row >= rows) return;
    const unsigned quarter = index % LEVELS;
    const i64 first_level = index % height - quarter;
    const i64 first_message = (first_column + row) % block_length + first_level * block_length;
    const i64 query_bytes = (message_count * digit_bits + 7) / 8;
    unsigned bits = 0;
    for (unsigned bit = 0; bit < 16; bit++) {
        const unsigned place = 16 * quarter + bit; // within the word
        const i64 query = (i64)blockIdx.z * TILE + (by_query ? place / LEVELS : place % TILE);
        const i64 message = first_message + (by_query ? place % LEVELS : place / TILE) * block_length;
        if (query >= queries || message >= message_count) continue;
        const bool takes = digit_of(digits + query * query_bytes, digit_bits, message) == subpacket + 1;
        bits |= (unsigned)takes << bit;
    }
    takers[blockIdx.z * rows * subpackets * height + index] = (unsigned short)bits;
}

// Writes the sums of one tile. The last tile may have fewer queries than sums.
__device__ inline void store_tile(uint4 *out, const OutputLane &own, i64 tile, i64 queries,
                                  const uint4 (&sums)[TILE]) {
#pragma unroll
    for (int q = 0; q < TILE; q++) {
        const i64 query = tile * TILE + q;
        if (query < queries) store_sum(out + query * own.lanes_per_answer + own.index, sums[q]);
    }
}

// Adds one subpacket of each message of a column to the sums of the queries that take it. The
// split counts words of takers. `from` is this thread's lane in the split's first message, and
// the next message is `stride` lanes on. `has_high` says whether a message goes on past that lane.
template <bool ALIGNED>
__device__ inline void add_column(uint4 (&sums)[TILE], const u64 *takers, Split split,
                                  const uint4 *from, i64 stride, unsigned shift, bool has_high) {
#pragma unroll 1
    for (unsigned word = split.first; word < split.end; word++) {
        const u64 packed_takers = takers[word];
        unsigned taken_by[LEVELS];
        uint4 low[LEVELS], high[LEVELS];
#pragma unroll
        for (int i = 0; i < LEVELS; i++) {
            taken_by[i] = (unsigned)(packed_takers >> (TILE * i)) & 0xffff;
            low[i] = load_if(taken_by[i], from);
            if (!ALIGNED) high[i] = load_if(has_high & (taken_by[i] != 0), from + 1);
            from += stride;
        }
#pragma unroll
        for (int i = 0; i < LEVELS; i++) low[i] = ALIGNED ? low[i] : shifted(low[i], high[i], shift);
        // The outer loop is over queries. The other way round, the compiler would put off each load
        // until the one before it is used up.
#pragma unroll
        for (int q = 0; q < TILE; q++) {
#pragma unroll
            for (int i = 0; i < LEVELS; i++) {
                if ((taken_by[i] >> q) & 1) add(sums[q], low[i]);
            }
        }
    }
}

// Answers a tile of selections at once. Each subpacket that any of them takes is read one time.
extern "C" __global__ void MANY_REGISTERS
select_tile(uint4 *out, const uint4 *data, i64 message_lanes, i64 subpacket_bytes, i64 rows,
            i64 block_length, i64 first_column, const unsigned short *takers, i64 queries,
            i64 subpackets, i64 height) {
    const OutputLane own(rows, subpacket_bytes);
    if (own.row >= rows) return;
    const Messages messages(data, message_lanes, subpacket_bytes);
    const Split split(height / LEVELS);
    const i64 column = (first_column + own.row) % block_length;
    const i64 first_message = column + (i64)split.first * LEVELS * block_length;
    takers += (blockIdx.z * rows + own.row) * subpackets * height;

    uint4 sums[TILE] = {};
    for (unsigned subpacket = 0; subpacket < subpackets; subpacket++, takers += height) {
        const Source source(messages, subpacket, own.lane);
        if (source.at >= messages.lanes) break; // only padding follows
        const uint4 *from = data + first_message * message_lanes + source.at;
        const i64 stride = block_length * message_lanes;
        if (source.shift) {
            const bool has_high = source.at + 1 < messages.lanes;
            add_column<false>(sums, (const u64 *)takers, split, from, stride, source.shift, has_high);
        } else {
            add_column<true>(sums, (const u64 *)takers, split, from, stride, 0, false);
        }
    }
    store_tile(out, own, blockIdx.z, queries, sums);
}

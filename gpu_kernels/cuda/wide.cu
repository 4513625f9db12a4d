// Answers several tiles of selections at once, by the method of Four Russians.
//
// Four messages have only 16 sums. A block puts those in a table in shared memory, and each query
// then looks up the one that it takes, in place of adding up to four terms.
//
// A block is (WARP lanes, 1 split, from TABLES to 8 tiles), so each warp has a tile. In one turn,
// each of the first TABLES warps builds a table, and then every warp looks up in all of them.
// All threads of a block make the same turns and none leaves early, as the barriers require.

constexpr int WARP = 32;
constexpr int TABLES = 4;            // built in one turn; together they take 32 KiB
constexpr int ENTRIES = 1 << LEVELS; // in a table
constexpr int TURN_LEVELS = TABLES * LEVELS;

// Lanes come last, so that a warp has no bank conflict, whichever entries its threads look up.
typedef uint4 Table[ENTRIES][WARP];

// One lane of one subpacket, in the messages of a column.
struct Column {
    Messages messages;
    Source source;
    unsigned block_length;
    unsigned end; // messages from this one on are not read, and count as zeros
};

// Reads the terms of a table, from message `first` on.
template <bool ALIGNED>
__device__ inline void load_terms(uint4 (&terms)[LEVELS], const Column &column, unsigned first) {
    const unsigned lanes = column.messages.lanes;
    const bool has_high = column.source.at + 1 < lanes;
    uint4 high[LEVELS];
#pragma unroll
    for (int i = 0; i < LEVELS; i++) {
        const unsigned message = first + i * column.block_length;
        const uint4 *from = column.messages.data + ((u64)message * lanes + column.source.at);
        terms[i] = load_if(message < column.end, from);
        if (!ALIGNED) high[i] = load_if(has_high & (message < column.end), from + 1);
    }
#pragma unroll
    for (int i = 0; i < LEVELS; i++) {
        if (!ALIGNED) terms[i] = shifted(terms[i], high[i], column.source.shift);
    }
}

// Writes this thread's lane of a table. Entry e sums the terms whose bits are set in e.
__device__ inline void build_table(Table &table, const uint4 (&terms)[LEVELS]) {
#pragma unroll
    for (int entry = 0; entry < ENTRIES; entry++) {
        uint4 sum = make_uint4(0, 0, 0, 0);
#pragma unroll
        for (int i = 0; i < LEVELS; i++) {
            if ((entry >> i) & 1) add(sum, terms[i]);
        }
        table[entry][threadIdx.x] = sum;
    }
}

// Returns query q's four bits of a word of takers, which are the number of its entry. The mask is
// shared by four queries, so each takes one instruction, where a shift and a mask would be two.
__device__ inline unsigned entry_of(u64 takers, int q) {
    const unsigned eight_queries = (unsigned)(takers >> (32 * (q / 8)));
    const unsigned four_queries = (eight_queries >> (LEVELS * (q % 2))) & 0x0f0f0f0f;
    return __byte_perm(four_queries, 0, 0x4440 + q % 8 / 2); // one byte of them, and three zeros
}

// Adds one entry of each table to the sum of each query of the tile.
__device__ inline void look_up(uint4 (&sums)[TILE], int queries_left,
                               const Table (&tables)[TABLES], const u64 (&takers)[TABLES]) {
#pragma unroll
    for (int q = 0; q < TILE; q++) {
        // Without this branch, the compiler would also start more look-ups than fit the registers.
        if (q >= queries_left) break;
#pragma unroll
        for (int t = 0; t < TABLES; t++) {
            const uint4 term = tables[t][entry_of(takers[t], q)][threadIdx.x];
            add(sums[q], term);
        }
    }
}

// Adds one subpacket of each message of a column to the sums of the queries that take it. The
// split counts turns. In turn 0, this thread's table begins at `first_message`. A thread with no
// `queries_left` only helps to build the tables.
template <bool ALIGNED>
__device__ inline void add_by_tables(uint4 (&sums)[TILE], Table (&tables)[TABLES], const u64 *takers,
                                     Split split, const Column &column, unsigned first_message,
                                     int queries_left) {
#pragma unroll 1
    for (unsigned turn = split.first; turn < split.end; turn++) {
        uint4 terms[LEVELS];
        load_terms<ALIGNED>(terms, column, first_message + turn * TURN_LEVELS * column.block_length);
        __syncthreads(); // the old tables are no longer in use

        const u64 *from = takers + turn * TABLES;
        u64 turn_takers[TABLES];
#pragma unroll
        for (int t = 0; t < TABLES; t++) turn_takers[t] = queries_left > 0 ? from[t] : 0;
        if (threadIdx.z < TABLES) build_table(tables[threadIdx.z], terms);
        __syncthreads(); // the new tables are whole

        look_up(sums, queries_left, tables, turn_takers);
    }
}

// Answers a tile for each warp. `height` is a multiple of TURN_LEVELS.
extern "C" __global__ void MANY_REGISTERS
select_wide(uint4 *out, const uint4 *data, i64 message_lanes, i64 subpacket_bytes, i64 rows,
            i64 block_length, i64 first_column, const unsigned short *takers, i64 queries,
            i64 subpackets, i64 height, i64 message_count) {
    __shared__ Table tables[TABLES];
    const OutputLane own(rows, subpacket_bytes);
    const Messages messages(data, message_lanes, subpacket_bytes);
    const Split split(height / TURN_LEVELS);
    const unsigned tile = blockIdx.z * blockDim.z + threadIdx.z;
    const int queries_left = own.row < rows ? queries - tile * TILE : 0; // from this tile on
    const bool building = own.row < rows && threadIdx.z < TABLES;
    const unsigned column_number = (first_column + own.row) % block_length;
    const unsigned first_message = column_number + threadIdx.z * LEVELS * block_length;
    takers += (tile * rows + own.row) * subpackets * height;

    uint4 sums[TILE] = {};
    for (unsigned subpacket = 0; subpacket < subpackets; subpacket++, takers += height) {
        const Source source(messages, subpacket, own.lane);
        const unsigned end = building && source.at < messages.lanes ? message_count : 0;
        const Column column{messages, source, (unsigned)block_length, end};
        const u64 *words = (const u64 *)takers;
        // The whole block has the same shift, so all its threads reach the same barriers.
        if (source.shift) {
            add_by_tables<false>(sums, tables, words, split, column, first_message, queries_left);
        } else {
            add_by_tables<true>(sums, tables, words, split, column, first_message, queries_left);
        }
    }
    if (queries_left > 0) store_tile(out, own, tile, queries, sums);
}

// Multiplies a binary matrix by the matrix of subpackets, over GF(2). A row of an answer is the XOR,
// or "sum", of some subpackets, which are called its terms. c/product.h describes the queries.
//
// A thread owns one lane (16 bytes) of one answer row, so a warp reads 512 consecutive bytes.
// The grid is (rows * lanes, splits, queries or tiles). The splits share out a row's terms, so
// that one small query still fills the GPU. Their sums are XORed atomically into an output of zeros.
// Messages are padded with zeros to whole lanes. The host crops answer rows to their true size.
//
// Every inner loop first issues all its loads and only then uses any, so that they are in flight
// together. Each has a second version for subpackets that do not begin on a lane.

typedef long long i64;
typedef unsigned long long u64;

constexpr int THREADS = 256;
constexpr int TILE = 16;      // queries whose sums a thread keeps in registers
constexpr int LEVELS = 4;     // messages of a column whose takers share a 64-bit word
constexpr int TERM_BITS = 16; // a term of a sparse row is message << TERM_BITS | subpacket

// Asks for only two blocks on each multiprocessor. If it aims at more, the compiler saves registers
// by waiting for each load before it issues the next.
#define MANY_REGISTERS __launch_bounds__(THREADS, 2)

__device__ inline uint4 load_if(bool wanted, const uint4 *from) {
    return wanted ? *from : make_uint4(0, 0, 0, 0);
}

// Returns the 16 bytes that begin `shift` bytes into `low` and go on in `high`.
__device__ inline uint4 shifted(uint4 low, uint4 high, unsigned shift) {
    if (shift & 8) {
        low = make_uint4(low.z, low.w, high.x, high.y);
        high = make_uint4(high.z, high.w, 0, 0);
    }
    if (shift & 4) {
        low = make_uint4(low.y, low.z, low.w, high.x);
        high.x = high.y;
    }
    const unsigned bits = (shift & 3) * 8;
    return make_uint4(__funnelshift_r(low.x, low.y, bits), __funnelshift_r(low.y, low.z, bits),
                      __funnelshift_r(low.z, low.w, bits), __funnelshift_r(low.w, high.x, bits));
}

// The matrix of messages. A message has at most 64 MiB, so 32 bits hold any position within one.
struct Messages {
    const uint4 *data;
    unsigned lanes; // in each message
    unsigned subpacket_bytes;

    __device__ Messages(const uint4 *data, i64 lanes, i64 subpacket_bytes)
        : data(data), lanes((unsigned)lanes), subpacket_bytes((unsigned)subpacket_bytes) {}

    // Whether every subpacket begins on a lane.
    __device__ bool aligned(bool one_subpacket) const {
        return one_subpacket || subpacket_bytes % 16 == 0;
    }
};

// Where one lane of a subpacket lies in any message: it begins `shift` bytes into lane `at`.
struct Source {
    unsigned at, shift;

    __device__ Source(const Messages &messages, unsigned subpacket, unsigned lane)
        : at(subpacket * messages.subpacket_bytes / 16 + lane),
          shift(subpacket * messages.subpacket_bytes % 16) {}
};

// A subpacket that a row may take. If it is not taken, it is not read either.
struct Term {
    bool taken;
    unsigned message, subpacket;
};

// The lane of an answer that this thread computes.
struct OutputLane {
    i64 index; // among all lanes of the answer
    i64 row;
    i64 lanes_per_answer;
    unsigned lane; // within the row

    __device__ OutputLane(i64 rows, i64 subpacket_bytes) {
        const i64 lanes_per_row = (subpacket_bytes + 15) / 16;
        index = (i64)blockIdx.x * blockDim.x + threadIdx.x;
        row = index / lanes_per_row;
        lane = (unsigned)(index % lanes_per_row);
        lanes_per_answer = rows * lanes_per_row;
    }
};

// This block's share of a row's `count` terms: those from `first` to just before `end`.
struct Split {
    unsigned first, end;

    __device__ Split(i64 count)
        : first((unsigned)(count * blockIdx.y / gridDim.y)),
          end((unsigned)(count * (blockIdx.y + 1) / gridDim.y)) {}
};

__device__ inline void add(uint4 &sum, const uint4 &term) {
    sum.x ^= term.x;
    sum.y ^= term.y;
    sum.z ^= term.z;
    sum.w ^= term.w;
}

// Writes a finished sum, or XORs it in if other splits contribute to the same lane.
__device__ inline void store_sum(uint4 *out, const uint4 &sum) {
    if (gridDim.y == 1) {
        *out = sum;
        return;
    }
    atomicXor(&out->x, sum.x);
    atomicXor(&out->y, sum.y);
    atomicXor(&out->z, sum.z);
    atomicXor(&out->w, sum.w);
}

// Sums one lane of the split's terms. `term_at(i)` gives term i, and is called only within the split.
template <bool ALIGNED, class TermAt>
__device__ inline uint4 sum_terms(const Messages &messages, unsigned lane, Split split,
                                  TermAt term_at) {
    constexpr int AT_ONCE = ALIGNED ? 8 : 4; // an unaligned term takes two loads
    uint4 sum = make_uint4(0, 0, 0, 0);
#pragma unroll 1
    for (unsigned next = split.first; next < split.end; next += AT_ONCE) {
        Term terms[AT_ONCE];
        uint4 low[AT_ONCE], high[AT_ONCE];
#pragma unroll
        for (int i = 0; i < AT_ONCE; i++) {
            const bool inside = next + i < split.end;
            terms[i] = term_at(inside ? next + i : next);
            terms[i].taken &= inside;
        }
#pragma unroll
        for (int i = 0; i < AT_ONCE; i++) {
            const Source source(messages, terms[i].taken ? terms[i].subpacket : 0, lane);
            const uint4 *from = messages.data + ((u64)terms[i].message * messages.lanes + source.at);
            low[i] = load_if(terms[i].taken & (source.at < messages.lanes), from);
            if (!ALIGNED)
                high[i] = load_if(terms[i].taken & (source.at + 1 < messages.lanes), from + 1);
        }
#pragma unroll
        for (int i = 0; i < AT_ONCE; i++) {
            if (ALIGNED) {
                add(sum, low[i]);
            } else {
                const unsigned shift = Source(messages, terms[i].subpacket, 0).shift;
                add(sum, shifted(low[i], high[i], shift));
            }
        }
    }
    return sum;
}

// Picks the version of the loop above that suits the subpackets' alignment.
template <class TermAt>
__device__ inline uint4 sum_terms(const Messages &messages, bool one_subpacket, unsigned lane,
                                  Split split, TermAt term_at) {
    return messages.aligned(one_subpacket) ? sum_terms<true>(messages, lane, split, term_at)
                                           : sum_terms<false>(messages, lane, split, term_at);
}

// Unpacks one message's digit, which may straddle two bytes.
__device__ inline unsigned digit_of(const unsigned char *digits, unsigned digit_bits,
                                    unsigned message) {
    const unsigned bit = message * digit_bits;
    const unsigned two_bytes = digits[bit >> 3] | (digits[(bit + digit_bits - 1) >> 3] << 8);
    return (two_bytes >> (bit & 7)) & ((1u << digit_bits) - 1);
}

// Answers a sparse query. Row r sums terms[i], for i from bounds[r] to just before bounds[r + 1].
extern "C" __global__ void MANY_REGISTERS
sparse(uint4 *out, const uint4 *data, i64 message_lanes, i64 subpacket_bytes, i64 rows,
       i64 subpackets, const i64 *bounds, const i64 *terms) {
    const OutputLane own(rows, subpacket_bytes);
    if (own.row >= rows) return;
    const Messages messages(data, message_lanes, subpacket_bytes);
    const Split split(bounds[own.row + 1] - bounds[own.row]);
    const i64 *row_terms = terms + bounds[own.row];
    const auto term_at = [&](unsigned i) {
        const u64 term = row_terms[i];
        return Term{true, (unsigned)(term >> TERM_BITS), (unsigned)term % (1 << TERM_BITS)};
    };
    store_sum(out + own.index, sum_terms(messages, subpackets == 1, own.lane, split, term_at));
}

// Returns a message's bucket, by SplitMix64. It must agree with `bucket_of` in core/query.py.
__device__ inline u64 bucket_of(i64 seed, i64 buckets, i64 message) {
    u64 hash = (u64)seed + (u64)(message + 1) * 0x9e3779b97f4a7c15;
    hash = (hash ^ (hash >> 30)) * 0xbf58476d1ce4e5b9;
    hash = (hash ^ (hash >> 27)) * 0x94d049bb133111eb;
    hash = hash ^ (hash >> 31);
    return ((hash >> 32) * (u64)buckets) >> 32;
}

// Sorts the terms of a bucket query into sparse rows. Each of `count` messages, from `first` on,
// has a thread. It is a counting sort in three launches:
//   1. With `filling` 0, this kernel counts the terms of row r in counters[r + 1].
//   2. `running_sums` turns those counts into bounds.
//   3. With `filling` 1, and those bounds as its counters, this kernel writes the terms.
extern "C" __global__ void __launch_bounds__(THREADS)
deal(i64 *counters, i64 *terms, i64 filling, i64 first, i64 count, const unsigned char *digits,
     i64 digit_bits, i64 seed, i64 buckets, i64 first_bucket, i64 rows) {
    const i64 index = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    const i64 message = first + index;
    const unsigned digit = index < count ? digit_of(digits, digit_bits, message) : 0;
    // A bucket before the first wraps around to a huge row.
    const u64 row = bucket_of(seed, buckets, message) - (u64)first_bucket;
    if (!digit || row >= (u64)rows) return;
    const u64 position = atomicAdd((u64 *)counters + row + 1, 1ull);
    if (filling) terms[position] = (message << TERM_BITS) | (digit - 1);
}

// Sets bounds[r + 1] to where row r begins. As `deal` fills the row, it advances that to the row's
// end, which is what `sparse` expects there.
extern "C" __global__ void __launch_bounds__(THREADS)
running_sums(i64 *bounds, const i64 *counts, i64 rows) {
    const i64 index = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    if (index > rows) return;
    i64 total = 0;
    for (i64 earlier = 1; earlier < index; earlier++) total += counts[earlier];
    bounds[index] = total;
}

// Answers each selection by itself, reading only the subpackets that it takes. A message's level
// is its place in its column.
extern "C" __global__ void MANY_REGISTERS
select_each(uint4 *out, const uint4 *data, i64 message_lanes, i64 subpacket_bytes, i64 rows,
            i64 message_count, i64 block_length, i64 first_column, const unsigned char *digits,
            i64 digit_bits) {
    const OutputLane own(rows, subpacket_bytes);
    if (own.row >= rows) return;
    const Messages messages(data, message_lanes, subpacket_bytes);
    const unsigned column = (first_column + own.row) % block_length;
    const i64 query_bytes = (message_count * digit_bits + 7) / 8;
    const unsigned char *query_digits = digits + blockIdx.z * query_bytes;
    const i64 height = (message_count - column + block_length - 1) / block_length;
    const Split split(height);
    const auto term_at = [&](unsigned level) {
        const unsigned message = column + level * (unsigned)block_length;
        const unsigned digit = digit_of(query_digits, digit_bits, message);
        return Term{digit != 0, message, digit - 1};
    };
    const uint4 sum = sum_terms(messages, digit_bits == 1, own.lane, split, term_at);
    store_sum(out + blockIdx.z * own.lanes_per_answer + own.index, sum);
}

// Prepares for `select_tile`: takers[tile][row][subpacket][level] gets a bit for each query of the
// tile that takes that subpacket. `height`, the number of levels, is a multiple of LEVELS.
extern "C" __global__ void __launch_bounds__(THREADS)
find_takers(unsigned short *takers, i64 queries, i64 subpackets, i64 height, i64 rows,
            i64 message_count, i64 block_length, i64 first_column, const unsigned char *digits,
            i64 digit_bits) {
    const i64 first_query = (i64)blockIdx.z * TILE;
    const i64 index = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    const i64 level = index % height;
    const i64 subpacket = index / height % subpackets;
    const i64 row = index / height / subpackets;
    if (row >= rows) return;
    const i64 message = (first_column + row) % block_length + level * block_length;
    unsigned bits = 0;
    for (int q = 0; q < TILE && first_query + q < queries && message < message_count; q++) {
        const i64 query_bytes = (message_count * digit_bits + 7) / 8;
        const unsigned char *query_digits = digits + (first_query + q) * query_bytes;
        const bool takes = digit_of(query_digits, digit_bits, message) == subpacket + 1;
        bits |= (unsigned)takes << q;
    }
    takers[blockIdx.z * rows * subpackets * height + index] = (unsigned short)bits;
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

    const i64 first_query = (i64)blockIdx.z * TILE;
#pragma unroll
    for (int q = 0; q < TILE; q++) {
        if (first_query + q < queries)
            store_sum(out + (first_query + q) * own.lanes_per_answer + own.index, sums[q]);
    }
}

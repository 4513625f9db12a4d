// A binary matrix times the matrix of subpackets, over GF(2).
//
// A thread owns one lane (16 bytes) of one answer row, so a warp reads 512 consecutive bytes.
// The grid is (rows * lanes, splits, queries or tiles). The splits share out a row's terms, so
// that one small query still fills the GPU, and meet by atomic XOR in an output of zeros.
// Messages are padded with zeros to whole lanes. The host crops answer rows to their true size.
//
// Every inner loop first issues all its loads and only then uses any, so that they are in flight
// together. Each has a second version for subpackets that do not begin on a lane.

typedef long long i64;
typedef unsigned long long u64;

constexpr int THREADS = 256;
constexpr int TILE = 16;      // queries whose sums a thread keeps in registers
constexpr int LEVELS = 4;     // terms of a tile whose takers share a word
constexpr int TERM_BITS = 16; // a term of a sparse row is message << TERM_BITS | subpacket

// Left to aim at more blocks on an SM, the compiler saves registers by waiting for each load.
#define ROOMY __launch_bounds__(THREADS, 2)

__device__ inline uint4 load_if(bool wanted, const uint4 *from) {
    return wanted ? *from : make_uint4(0, 0, 0, 0);
}

// The 16 bytes that begin `shift` bytes into a, and go on in b.
__device__ inline uint4 shifted(uint4 a, uint4 b, unsigned shift) {
    if (shift & 8) a = make_uint4(a.z, a.w, b.x, b.y), b = make_uint4(b.z, b.w, 0, 0);
    if (shift & 4) a = make_uint4(a.y, a.z, a.w, b.x), b.x = b.y;
    const unsigned bits = (shift & 3) * 8;
    return make_uint4(__funnelshift_r(a.x, a.y, bits), __funnelshift_r(a.y, a.z, bits),
                      __funnelshift_r(a.z, a.w, bits), __funnelshift_r(a.w, b.x, bits));
}

// Within a message of at most 64 MiB, 32 bits are enough for every position.
struct Messages {
    const uint4 *data;
    unsigned lanes, subpacket_bytes;

    __device__ Messages(const uint4 *data, i64 lanes, i64 subpacket_bytes)
        : data(data), lanes((unsigned)lanes), subpacket_bytes((unsigned)subpacket_bytes) {}
    __device__ bool aligned(bool single) const { return single || subpacket_bytes % 16 == 0; }
};

// Where one lane of a subpacket lies in every message.
struct Source {
    unsigned at, shift;

    __device__ Source(const Messages &messages, unsigned subpacket, unsigned lane)
        : at(subpacket * messages.subpacket_bytes / 16 + lane),
          shift(subpacket * messages.subpacket_bytes % 16) {}
};

struct Term {
    bool taken;
    unsigned message, subpacket;
};

// This thread's row and lane, and its place among those of one answer.
struct Place {
    i64 index, row, per_answer;
    unsigned lane;

    __device__ Place(i64 rows, i64 subpacket_bytes) {
        const i64 lanes = (subpacket_bytes + 15) / 16;
        index = (i64)blockIdx.x * blockDim.x + threadIdx.x;
        row = index / lanes, lane = (unsigned)(index % lanes), per_answer = rows * lanes;
    }
};

// This block's share of `count` terms.
struct Share {
    unsigned first, end;

    __device__ Share(i64 count)
        : first((unsigned)(count * blockIdx.y / gridDim.y)),
          end((unsigned)(count * (blockIdx.y + 1) / gridDim.y)) {}
};

__device__ inline void add(uint4 &sum, const uint4 &term) {
    sum.x ^= term.x, sum.y ^= term.y, sum.z ^= term.z, sum.w ^= term.w;
}

__device__ inline void emit(uint4 *out, const uint4 &sum) {
    if (gridDim.y == 1) {
        *out = sum;
        return;
    }
    atomicXor(&out->x, sum.x), atomicXor(&out->y, sum.y);
    atomicXor(&out->z, sum.z), atomicXor(&out->w, sum.w);
}

// `term_at` is asked only for terms of the share.
template <bool ALIGNED, class TermAt>
__device__ inline uint4 sum_of(const Messages &messages, unsigned lane, Share share, TermAt term_at) {
    constexpr int AT_ONCE = ALIGNED ? 8 : 4;
    uint4 sum = make_uint4(0, 0, 0, 0);
#pragma unroll 1
    for (unsigned next = share.first; next < share.end; next += AT_ONCE) {
        Term terms[AT_ONCE];
        uint4 a[AT_ONCE], b[AT_ONCE];
#pragma unroll
        for (int i = 0; i < AT_ONCE; i++) {
            const bool inside = next + i < share.end;
            terms[i] = term_at(inside ? next + i : next);
            terms[i].taken &= inside;
        }
#pragma unroll
        for (int i = 0; i < AT_ONCE; i++) {
            const Source source(messages, terms[i].taken ? terms[i].subpacket : 0, lane);
            const uint4 *from = messages.data + ((u64)terms[i].message * messages.lanes + source.at);
            a[i] = load_if(terms[i].taken & (source.at < messages.lanes), from);
            if (!ALIGNED) b[i] = load_if(terms[i].taken & (source.at + 1 < messages.lanes), from + 1);
        }
#pragma unroll
        for (int i = 0; i < AT_ONCE; i++)
            add(sum, ALIGNED ? a[i] : shifted(a[i], b[i], Source(messages, terms[i].subpacket, 0).shift));
    }
    return sum;
}

template <class TermAt>
__device__ inline uint4 sum_of(const Messages &messages, bool single, unsigned lane, Share share,
                               TermAt term_at) {
    return messages.aligned(single) ? sum_of<true>(messages, lane, share, term_at)
                                    : sum_of<false>(messages, lane, share, term_at);
}

__device__ inline unsigned digit_of(const unsigned char *digits, unsigned width, unsigned message) {
    const unsigned bit = message * width;
    const unsigned pair = digits[bit >> 3] | digits[(bit + width - 1) >> 3] << 8;
    return pair >> (bit & 7) & ((1u << width) - 1);
}

extern "C" __global__ void ROOMY
sparse(uint4 *out, const uint4 *data, i64 message_lanes, i64 subpacket_bytes, i64 rows,
       i64 subpackets, const i64 *bounds, const i64 *terms) {
    const Place place(rows, subpacket_bytes);
    if (place.row >= rows) return;
    const Messages messages(data, message_lanes, subpacket_bytes);
    const Share share(bounds[place.row + 1] - bounds[place.row]);
    terms += bounds[place.row];
    emit(out + place.index, sum_of(messages, subpackets == 1, place.lane, share, [&](unsigned i) {
             const u64 term = terms[i];
             return Term{true, (unsigned)(term >> TERM_BITS), (unsigned)term % (1 << TERM_BITS)};
         }));
}

// Sorts a query by buckets into sparse rows, with a thread for each of some messages. It runs
// twice: to count row r in bounds[r + 1], and after `running_sums`, to fill in the terms.
extern "C" __global__ void __launch_bounds__(THREADS)
deal(i64 *bounds, i64 *terms, i64 filling, i64 first, i64 count, const unsigned char *digits,
     i64 width, i64 seed, i64 buckets, i64 first_bucket, i64 rows) {
    const i64 index = (i64)blockIdx.x * blockDim.x + threadIdx.x, message = first + index;
    const unsigned digit = index < count ? digit_of(digits, width, message) : 0;
    u64 z = (u64)seed + (u64)(message + 1) * 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    const u64 row = (((z ^ z >> 31) >> 32) * (u64)buckets >> 32) - (u64)first_bucket;
    if (!digit || row >= (u64)rows) return;
    const u64 place = atomicAdd((u64 *)bounds + row + 1, 1ull);
    if (filling) terms[place] = message << TERM_BITS | (digit - 1);
}

// From each row's count to its beginning, which filling then advances to its end.
extern "C" __global__ void __launch_bounds__(THREADS)
running_sums(i64 *bounds, const i64 *counts, i64 rows) {
    const i64 row = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    if (row > rows) return;
    i64 total = 0;
    for (i64 earlier = 1; earlier < row; earlier++) total += counts[earlier];
    bounds[row] = total;
}

// Each query by itself: it reads only the subpackets that it takes.
extern "C" __global__ void ROOMY
select_each(uint4 *out, const uint4 *data, i64 message_lanes, i64 subpacket_bytes, i64 rows,
            i64 count, i64 fold, i64 first_column, const unsigned char *digits, i64 width) {
    const Place place(rows, subpacket_bytes);
    if (place.row >= rows) return;
    const Messages messages(data, message_lanes, subpacket_bytes);
    const unsigned column = (first_column + place.row) % fold;
    const unsigned char *own = digits + blockIdx.z * ((count * width + 7) / 8);
    const Share share((count - column + fold - 1) / fold);
    const uint4 sum = sum_of(messages, width == 1, place.lane, share, [&](unsigned level) {
        const unsigned message = column + level * (unsigned)fold, digit = digit_of(own, width, message);
        return Term{digit != 0, message, digit - 1};
    });
    emit(out + blockIdx.z * place.per_answer + place.index, sum);
}

// takers[tile][row][subpacket][level] gets a bit for each query of the tile that takes it.
// `height` is a multiple of LEVELS.
extern "C" __global__ void __launch_bounds__(THREADS)
find_takers(unsigned short *takers, i64 queries, i64 subpackets, i64 height, i64 rows,
            i64 count, i64 fold, i64 first_column, const unsigned char *digits, i64 width) {
    const i64 first_query = (i64)blockIdx.z * TILE;
    const i64 index = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    const i64 level = index % height, subpacket = index / height % subpackets;
    const i64 row = index / height / subpackets;
    if (row >= rows) return;
    const i64 message = (first_column + row) % fold + level * fold;
    unsigned bits = 0;
    for (int q = 0; q < TILE && first_query + q < queries && message < count; q++) {
        const unsigned char *own = digits + (first_query + q) * ((count * width + 7) / 8);
        bits |= (unsigned)(digit_of(own, width, message) == subpacket + 1) << q;
    }
    takers[blockIdx.z * rows * subpackets * height + index] = (unsigned short)bits;
}

// One subpacket of a column, whose address only ever advances by `stride`.
template <bool ALIGNED>
__device__ inline void add_column(uint4 (&sums)[TILE], const u64 *takers, Share share,
                                  const uint4 *from, i64 stride, unsigned shift, bool has_next) {
#pragma unroll 1
    for (unsigned word = share.first; word < share.end; word++) {
        const u64 all = takers[word];
        unsigned bits[LEVELS];
        uint4 a[LEVELS], b[LEVELS];
#pragma unroll
        for (int i = 0; i < LEVELS; i++, from += stride) {
            bits[i] = (unsigned)(all >> TILE * i) & 0xffff;
            a[i] = load_if(bits[i], from);
            if (!ALIGNED) b[i] = load_if(has_next & (bits[i] != 0), from + 1);
        }
#pragma unroll
        for (int i = 0; i < LEVELS; i++) a[i] = ALIGNED ? a[i] : shifted(a[i], b[i], shift);
        // Query by query, or the compiler would put off each load until the one before is used up.
#pragma unroll
        for (int q = 0; q < TILE; q++)
#pragma unroll
            for (int i = 0; i < LEVELS; i++)
                if (bits[i] >> q & 1) add(sums[q], a[i]);
    }
}

// A tile of queries at once: each subpacket that any of them takes is read one time.
extern "C" __global__ void ROOMY
select_tile(uint4 *out, const uint4 *data, i64 message_lanes, i64 subpacket_bytes, i64 rows,
            i64 fold, i64 first_column, const unsigned short *takers, i64 queries, i64 subpackets,
            i64 height) {
    const Place place(rows, subpacket_bytes);
    if (place.row >= rows) return;
    const Messages messages(data, message_lanes, subpacket_bytes);
    const Share share(height / LEVELS);
    const i64 top = (first_column + place.row) % fold + (i64)share.first * LEVELS * fold;
    takers += (blockIdx.z * rows + place.row) * subpackets * height;

    uint4 sums[TILE] = {};
    for (unsigned subpacket = 0; subpacket < subpackets; subpacket++, takers += height) {
        const Source source(messages, subpacket, place.lane);
        if (source.at >= messages.lanes) break;
        const uint4 *from = data + top * message_lanes + source.at;
        const i64 stride = fold * message_lanes;
        if (source.shift)
            add_column<false>(sums, (const u64 *)takers, share, from, stride, source.shift,
                              source.at + 1 < messages.lanes);
        else
            add_column<true>(sums, (const u64 *)takers, share, from, stride, 0, false);
    }

    const i64 first_query = (i64)blockIdx.z * TILE;
#pragma unroll
    for (int q = 0; q < TILE; q++)
        if (first_query + q < queries)
            emit(out + (first_query + q) * place.per_answer + place.index, sums[q]);
}

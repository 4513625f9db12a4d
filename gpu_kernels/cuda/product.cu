// A binary matrix times the matrix of subpackets, over GF(2).
//
// A thread owns one lane (16 bytes) of one answer row, so a warp reads 512 consecutive bytes.
// The grid is (rows * lanes, splits, queries or tiles). The splits share out a row's terms, so
// that one small query still fills the GPU, and meet by atomic XOR in an output of zeros.
// Messages are padded with zeros to whole lanes. The host crops answer rows to their true size.

typedef long long i64;

constexpr int THREADS = 256;
constexpr int TILE = 16; // queries whose sums a thread keeps in registers

struct Messages {
    const uint4 *data;
    i64 lanes, subpacket_bytes;

    // One lane of a subpacket, by aligned loads wherever the subpacket begins.
    __device__ uint4 load(i64 message, i64 subpacket, i64 lane) const {
        const i64 first = subpacket * subpacket_bytes, at = (first >> 4) + lane;
        const unsigned shift = (unsigned)first & 15;
        const uint4 zero = make_uint4(0, 0, 0, 0);
        uint4 a = at < lanes ? data[message * lanes + at] : zero;
        if (!shift) return a;
        uint4 b = at + 1 < lanes ? data[message * lanes + at + 1] : zero;
        if (shift & 8) a = make_uint4(a.z, a.w, b.x, b.y), b = make_uint4(b.z, b.w, 0, 0);
        if (shift & 4) a = make_uint4(a.y, a.z, a.w, b.x), b.x = b.y;
        const unsigned bits = (shift & 3) * 8;
        return make_uint4(__funnelshift_r(a.x, a.y, bits), __funnelshift_r(a.y, a.z, bits),
                          __funnelshift_r(a.z, a.w, bits), __funnelshift_r(a.w, b.x, bits));
    }
};

// This thread's row and lane, and its place among those of one answer.
struct Place {
    i64 index, row, lane, per_answer;

    __device__ Place(i64 rows, i64 subpacket_bytes) {
        const i64 lanes = (subpacket_bytes + 15) / 16;
        index = (i64)blockIdx.x * blockDim.x + threadIdx.x;
        row = index / lanes, lane = index % lanes, per_answer = rows * lanes;
    }
};

// This block's share of `count` terms.
struct Share {
    i64 first, end;

    __device__ Share(i64 count)
        : first(count * blockIdx.y / gridDim.y), end(count * (blockIdx.y + 1) / gridDim.y) {}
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

// Adds up a share of terms, several at a time so that their loads are in flight together.
template <class Term> __device__ inline uint4 sum_of(Share share, Term term) {
    constexpr int AT_ONCE = 8;
    uint4 sum = make_uint4(0, 0, 0, 0);
    for (i64 next = share.first; next < share.end; next += AT_ONCE) {
        uint4 terms[AT_ONCE];
#pragma unroll
        for (int i = 0; i < AT_ONCE; i++)
            terms[i] = next + i < share.end ? term(next + i) : make_uint4(0, 0, 0, 0);
#pragma unroll
        for (int i = 0; i < AT_ONCE; i++) add(sum, terms[i]);
    }
    return sum;
}

__device__ inline unsigned digit_of(const unsigned char *digits, i64 width, i64 message) {
    const i64 bit = message * width;
    const unsigned pair = digits[bit >> 3] | digits[(bit + width - 1) >> 3] << 8;
    return pair >> (bit & 7) & ((1u << width) - 1);
}

extern "C" __global__ void __launch_bounds__(THREADS)
sparse(uint4 *out, const uint4 *data, i64 message_lanes, i64 subpacket_bytes, i64 rows,
       i64 subpackets, const i64 *bounds, const i64 *numbers) {
    const Place place(rows, subpacket_bytes);
    if (place.row >= rows) return;
    const Messages messages{data, message_lanes, subpacket_bytes};
    const i64 *terms = numbers + bounds[place.row];
    emit(out + place.index, sum_of(Share(bounds[place.row + 1] - bounds[place.row]), [&](i64 i) {
             return messages.load(terms[i] / subpackets, terms[i] % subpackets, place.lane);
         }));
}

// Each query by itself: it reads only the subpackets that it takes.
extern "C" __global__ void __launch_bounds__(THREADS)
select_each(uint4 *out, const uint4 *data, i64 message_lanes, i64 subpacket_bytes, i64 rows,
            i64 count, i64 fold, i64 first_column, const unsigned char *digits, i64 width) {
    const Place place(rows, subpacket_bytes);
    if (place.row >= rows) return;
    const Messages messages{data, message_lanes, subpacket_bytes};
    const i64 column = (first_column + place.row) % fold;
    const unsigned char *own = digits + blockIdx.z * ((count * width + 7) / 8);
    const uint4 sum = sum_of(Share((count - column + fold - 1) / fold), [&](i64 level) {
        const unsigned digit = digit_of(own, width, column + level * fold);
        return digit ? messages.load(column + level * fold, digit - 1, place.lane)
                     : make_uint4(0, 0, 0, 0);
    });
    emit(out + blockIdx.z * place.per_answer + place.index, sum);
}

// takers[tile][row][subpacket][level] gets a bit for each query of the tile that takes it.
extern "C" __global__ void __launch_bounds__(THREADS)
find_takers(unsigned short *takers, i64 queries, i64 subpackets, i64 rows,
            i64 count, i64 fold, i64 first_column, const unsigned char *digits, i64 width) {
    const i64 height = (count + fold - 1) / fold, first_query = (i64)blockIdx.z * TILE;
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

// A tile of queries at once: each subpacket that any of them takes is read one time.
extern "C" __global__ void __launch_bounds__(THREADS)
select_tile(uint4 *out, const uint4 *data, i64 message_lanes, i64 subpacket_bytes, i64 rows,
            i64 count, i64 fold, i64 first_column, const unsigned short *takers, i64 queries,
            i64 subpackets) {
    constexpr int AT_ONCE = 4;
    const Place place(rows, subpacket_bytes);
    if (place.row >= rows) return;
    const Messages messages{data, message_lanes, subpacket_bytes};
    const i64 height = (count + fold - 1) / fold, column = (first_column + place.row) % fold;
    const Share share(height);
    takers += (blockIdx.z * rows + place.row) * subpackets * height;

    uint4 sums[TILE] = {};
    for (i64 subpacket = 0; subpacket < subpackets; subpacket++, takers += height)
        for (i64 level = share.first; level < share.end; level += AT_ONCE) {
            unsigned bits[AT_ONCE];
            uint4 terms[AT_ONCE] = {};
#pragma unroll
            for (int i = 0; i < AT_ONCE; i++) bits[i] = level + i < share.end ? takers[level + i] : 0;
#pragma unroll
            for (int i = 0; i < AT_ONCE; i++)
                if (bits[i]) terms[i] = messages.load(column + (level + i) * fold, subpacket, place.lane);
#pragma unroll
            for (int i = 0; i < AT_ONCE; i++)
#pragma unroll
                for (int q = 0; q < TILE; q++)
                    if (bits[i] >> q & 1) add(sums[q], terms[i]);
        }

    const i64 first_query = (i64)blockIdx.z * TILE;
#pragma unroll
    for (int q = 0; q < TILE; q++)
        if (first_query + q < queries)
            emit(out + (first_query + q) * place.per_answer + place.index, sums[q]);
}

// Multiplies a binary matrix by the matrix of subpackets, over GF(2). A row of an answer is the XOR,
// or "sum", of some subpackets, which are called its terms. c/product.h describes the queries.
// This file has what all kernels share, and source.py puts the other files after it.
//
// A thread owns one lane (16 bytes) of one answer row, so a warp reads 512 consecutive bytes.
// Threads are numbered (rows * lanes, splits, queries or tiles), in the grid and within a block.
// The splits share out a row's terms, so that one small query still fills the GPU. Their sums are
// XORed atomically into an output of zeros.
// Messages are padded with zeros to whole lanes. The host crops answer rows to their true size.
//
// A message's level is its place in its column. A tile is the queries whose sums one thread keeps.
// A subpacket's takers are one bit for each query of a tile, which is set if that query takes it.
//
// Every inner loop first issues all its loads and only then uses any, so that they are in flight
// together. Each has a second version for subpackets that do not begin on a lane.

typedef long long i64;
typedef unsigned long long u64;

constexpr int THREADS = 256;
constexpr int TILE = 16;      // queries whose sums a thread keeps in registers
constexpr int LEVELS = 4;     // messages of a column whose takers share a 64-bit word
constexpr int TERM_BITS = 16; // a term of a sparse row is message << TERM_BITS | subpacket

// Asks for only two blocks on each multiprocessor. If the compiler aims at more, it saves registers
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

__device__ inline unsigned split_count() { return gridDim.y * blockDim.y; }

// This thread's share of a row's `count` terms: those from `first` to just before `end`.
struct Split {
    unsigned first, end;

    __device__ Split(i64 count) {
        const unsigned split = blockIdx.y * blockDim.y + threadIdx.y;
        first = (unsigned)(count * split / split_count());
        end = (unsigned)(count * (split + 1) / split_count());
    }
};

__device__ inline void add(uint4 &sum, const uint4 &term) {
    sum.x ^= term.x;
    sum.y ^= term.y;
    sum.z ^= term.z;
    sum.w ^= term.w;
}

// Writes a finished sum, or XORs it in if other splits contribute to the same lane.
__device__ inline void store_sum(uint4 *out, const uint4 &sum) {
    if (split_count() == 1) {
        *out = sum;
        return;
    }
    atomicXor(&out->x, sum.x);
    atomicXor(&out->y, sum.y);
    atomicXor(&out->z, sum.z);
    atomicXor(&out->w, sum.w);
}

// Unpacks one message's digit, which may straddle two bytes.
__device__ inline unsigned digit_of(const unsigned char *digits, unsigned digit_bits,
                                    unsigned message) {
    const unsigned bit = message * digit_bits;
    const unsigned two_bytes = digits[bit >> 3] | (digits[(bit + digit_bits - 1) >> 3] << 8);
    return (two_bytes >> (bit & 7)) & ((1u << digit_bits) - 1);
}

// The kernels in which each row reads its own terms, and no others.

// A subpacket that a row may take. If it is not taken, it is not read either.
struct Term {
    bool taken;
    unsigned message, subpacket;
};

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

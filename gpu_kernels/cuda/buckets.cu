// Expands a bucket query into the rows of a sparse one.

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
//
// The grid is one block. Each thread has a run of rows, and starts from the totals of earlier runs.
extern "C" __global__ void __launch_bounds__(THREADS)
running_sums(i64 *bounds, const i64 *counts, i64 rows) {
    __shared__ i64 run_totals[THREADS];
    const i64 first = rows * threadIdx.x / THREADS;
    const i64 end = rows * (threadIdx.x + 1) / THREADS;
    i64 run_total = 0;
    for (i64 row = first; row < end; row++) run_total += counts[row + 1];
    run_totals[threadIdx.x] = run_total;
    __syncthreads(); // every run has its total

    i64 total = 0;
    for (unsigned run = 0; run < threadIdx.x; run++) total += run_totals[run];
    for (i64 row = first; row < end; row++) {
        bounds[row + 1] = total;
        total += counts[row + 1];
    }
    if (threadIdx.x == 0) bounds[0] = 0;
}

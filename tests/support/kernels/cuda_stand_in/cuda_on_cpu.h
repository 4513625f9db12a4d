// Enough of CUDA to run the unchanged kernels on a CPU, as a process that takes launches on stdin.
//
// CUDA threads are dealt out to a few host threads, so TSan sees two of them touch one word. Every
// array has its exact size, for ASan, and keeps its device alignment, for UBSan.
//
// A kernel with shared memory gets a host thread for each thread of a block, and real barriers.
// Its blocks run one after another, and each finds poison in the shared memory.
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <pthread.h>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __shared__ static __attribute__((section("shared_memory")))
#define __syncthreads() meet_at(__LINE__)

extern char __start_shared_memory[], __stop_shared_memory[]; // set by the linker

struct alignas(16) uint4 { unsigned x, y, z, w; };
struct Dim { unsigned x, y, z; };
static Dim gridDim, blockDim;
static thread_local Dim blockIdx, threadIdx;

inline uint4 make_uint4(unsigned x, unsigned y, unsigned z, unsigned w) { return {x, y, z, w}; }
inline unsigned atomicXor(unsigned *word, unsigned value) {
    return __atomic_fetch_xor(word, value, __ATOMIC_RELAXED);
}
inline unsigned long long atomicAdd(unsigned long long *word, unsigned long long value) {
    return __atomic_fetch_add(word, value, __ATOMIC_RELAXED);
}
inline unsigned __funnelshift_r(unsigned low, unsigned high, unsigned shift) {
    return (unsigned)(((uint64_t)high << 32 | low) >> (shift & 31));
}

// Byte i of the result is the byte of `low` and `high` that digit i of the selector numbers.
inline unsigned __byte_perm(unsigned low, unsigned high, unsigned selector) {
    const uint64_t bytes = (uint64_t)high << 32 | low;
    unsigned result = 0;
    for (int i = 0; i < 4; i++) result |= (bytes >> 8 * (selector >> 4 * i & 7) & 0xff) << 8 * i;
    return result;
}

inline uint64_t volume(Dim size) { return (uint64_t)size.x * size.y * size.z; }
inline Dim place(uint64_t n, Dim size) {
    return {unsigned(n % size.x), unsigned(n / size.x % size.y), unsigned(n / size.x / size.y)};
}

// Two barriers take turns. With one, TSan would order a thread that is slow to wake after all that
// a quick one does before the next barrier, and miss their races.
static pthread_barrier_t barriers[2];
static int first_thread_line[2];
static thread_local unsigned meetings;

// Waits for the whole block, all of which must be at the same line.
inline void meet_at(int line) {
    const unsigned turn = meetings++ % 2;
    if (threadIdx.x + threadIdx.y + threadIdx.z == 0) first_thread_line[turn] = line;
    pthread_barrier_wait(&barriers[turn]);
    if (first_thread_line[turn] == line) return;
    fputs("the threads of a block are at different barriers\n", stderr);
    _Exit(3);
}

template <class Work> void on_host_threads(uint64_t count, Work work) {
    std::vector<std::thread> hosts;
    for (uint64_t host = 0; host < count; host++) hosts.emplace_back(work, host);
    for (auto &host : hosts) host.join();
}

template <class Kernel> void run_independent_threads(Kernel kernel) {
    constexpr uint64_t HOSTS = 3;
    on_host_threads(HOSTS, [=](uint64_t host) {
        for (uint64_t n = host; n < volume(gridDim) * volume(blockDim); n += HOSTS) {
            threadIdx = place(n % volume(blockDim), blockDim);
            blockIdx = place(n / volume(blockDim), gridDim);
            kernel();
        }
    });
}

template <class Kernel> void run_block_by_block(Kernel kernel) {
    for (auto &barrier : barriers) pthread_barrier_init(&barrier, nullptr, volume(blockDim));
    on_host_threads(volume(blockDim), [=](uint64_t host) {
        threadIdx = place(host, blockDim);
        for (uint64_t block = 0; block < volume(gridDim); block++) {
            blockIdx = place(block, gridDim);
            if (host == 0)
                memset(__start_shared_memory, 0xA5, __stop_shared_memory - __start_shared_memory);
            __syncthreads();
            kernel();
            __syncthreads();
        }
    });
    for (auto &barrier : barriers) pthread_barrier_destroy(&barrier);
}

inline bool receive(void *to, size_t bytes) { return fread(to, 1, bytes, stdin) == bytes; }

// A scalar, or the size of an array whose bytes follow. Arrays that a kernel may write go back.
template <class T> struct Argument {
    int64_t word;
    void *array = nullptr;

    Argument() {
        if (!receive(&word, 8)) exit(2);
        if (std::is_pointer_v<T> && (posix_memalign(&array, 256, word) || !receive(array, word)))
            exit(2);
    }
    T value() const {
        if constexpr (std::is_pointer_v<T>) return (T)array;
        else return word;
    }
    void reply() const {
        if (std::is_pointer_v<T> && !std::is_const_v<std::remove_pointer_t<T>>)
            fwrite(array, 1, word, stdout);
        free(array);
    }
};

template <class... T> struct Launch {
    Launch(void (*kernel)(T...), bool shares_memory, Argument<T>... arguments) {
        const auto call = [=] { kernel(arguments.value()...); };
        if (shares_memory) run_block_by_block(call);
        else run_independent_threads(call);
        (arguments.reply(), ...);
    }
};

template <class... T> int serve(void (*kernel)(T...), bool shares_memory) {
    while (receive(&gridDim, sizeof gridDim) && receive(&blockDim, sizeof blockDim)) {
        Launch<T...>{kernel, shares_memory, Argument<T>()...}; // braces read the arguments in order
        fputc('.', stdout), fflush(stdout);
    }
    return 0;
}

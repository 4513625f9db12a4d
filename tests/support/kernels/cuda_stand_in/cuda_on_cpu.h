// Enough of CUDA to run the unchanged kernels on a CPU, as a process that takes launches on stdin.
//
// CUDA threads are dealt out to a few host threads, so TSan sees two of them touch one word. Every
// array has its exact size, for ASan, and keeps its device alignment, for UBSan. There is no
// __shared__ and no __syncthreads, so a kernel that starts to use them fails to compile here.
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __launch_bounds__(...)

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
    Launch(void (*kernel)(T...), Argument<T>... arguments) {
        constexpr uint64_t HOSTS = 3;
        const uint64_t total = (uint64_t)gridDim.x * gridDim.y * gridDim.z * blockDim.x;
        std::vector<std::thread> hosts;
        for (uint64_t host = 0; host < HOSTS; host++)
            hosts.emplace_back([=] {
                for (uint64_t n = host; n < total; n += HOSTS) {
                    uint64_t block = n / blockDim.x;
                    threadIdx = {unsigned(n % blockDim.x), 0, 0};
                    blockIdx = {unsigned(block % gridDim.x), unsigned(block / gridDim.x % gridDim.y),
                                unsigned(block / gridDim.x / gridDim.y)};
                    kernel(arguments.value()...);
                }
            });
        for (auto &host : hosts) host.join();
        (arguments.reply(), ...);
    }
};

template <class... T> int serve(void (*kernel)(T...)) {
    while (receive(&gridDim, sizeof gridDim) && receive(&blockDim, sizeof blockDim)) {
        Launch<T...>{kernel, Argument<T>()...}; // braces read the arguments in order
        fputc('.', stdout), fflush(stdout);
    }
    return 0;
}

// Just enough of CUDA for g++ to compile gpusim's kernels unchanged. One with barriers or shuffles
// gets a fiber for each thread, and the launch of any other is a plain loop.

#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <utility>

#define __device__
#define __global__
#define __shared__ static
#define __forceinline__ inline
#define __launch_bounds__(...)

struct ShimIndex {
    unsigned x;
};
static ShimIndex blockIdx, blockDim, threadIdx;

template <typename To, typename From>
static To shim_bits(From from) {
    static_assert(sizeof(To) == sizeof(From), "same size");
    To to;
    memcpy(&to, &from, sizeof to);
    return to;
}

static long long __double_as_longlong(double x) { return shim_bits<long long>(x); }
static double __longlong_as_double(long long x) { return shim_bits<double>(x); }
static int __float_as_int(float x) { return shim_bits<int>(x); }
static float __int_as_float(int x) { return shim_bits<float>(x); }
static unsigned __float_as_uint(float x) { return shim_bits<unsigned>(x); }
static float __uint_as_float(unsigned x) { return shim_bits<float>(x); }

static void sincospi(double x, double* sine, double* cosine) { sincos(M_PI * x, sine, cosine); }

static void sincospif(float x, float* sine, float* cosine) {
    *sine = (float)sin(M_PI * x);
    *cosine = (float)cos(M_PI * x);
}

static double erfcx(double x) {
    const long double wide = x;
    if (x < 100) return (double)(expl(wide * wide) * erfcl(wide));
    const long double t = 0.5L / (wide * wide);
    return (double)((1 - t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t)))) / (wide * sqrtl(M_PIl)));
}

static double normcdfinv(double p) {
    if (!(p > 0 && p < 1)) return p == 0 ? -INFINITY : p == 1 ? INFINITY : NAN;
    const long double tail = p < 0.5 ? p : 1 - p;
    long double x = sqrtl(-2 * logl(2 * tail));
    for (int step = 0; step < 12; ++step) {
        const long double density = expl(-x * x / 2) / sqrtl(2 * M_PIl);
        const long double beyond = erfcl(x / sqrtl(2)) / 2;
        const long double excess = tail > 0.25 ? (0.5L - tail) - erfl(x / sqrtl(2)) / 2 : beyond * logl(beyond / tail);
        x += excess / density;
    }
    return (double)(p < 0.5 ? -x : x);
}

static float erfcxf(float x) { return (float)erfcx(x); }
static float normcdfinvf(float p) { return (float)normcdfinv(p); }

static unsigned long long atomicAdd(unsigned long long* address, unsigned long long value) {
    const unsigned long long old = *address;
    *address = old + value;
    return old;
}

static float rsqrtf(float x) {
    // The device's is within two units in the last place, so this one errs by that much too.
    const int rounded = shim_bits<int>((float)(1 / sqrt((double)x)));
    return shim_bits<float>(rounded + (shim_bits<int>(x) & 1 ? 2 : -2));
}

static unsigned __umulhi(unsigned a, unsigned b) { return (unsigned long long)a * b >> 32; }
static int __clzll(long long x) { return x ? __builtin_clzll(x) : 64; }
static int __ffs(int x) { return __builtin_ffs(x); }
static int __popc(unsigned x) { return __builtin_popcount(x); }

static unsigned __funnelshift_l(unsigned low, unsigned high, unsigned by) {
    return (unsigned)((((unsigned long long)high << 32 | low) << (by & 31)) >> 32);
}

// A thread that can wait for others. It is entered by setcontext, and after that by jumps, which
// need no system call.
struct ShimFiber {
    ucontext_t start;
    jmp_buf place;
    // The line at which it waits, or 0 once it has finished.
    int line;
    bool has_begun;
    // What it offers to its last two shuffles, since a thread may be one ahead of another.
    unsigned long long offered[2], shuffles;
};
static ShimFiber shim_fibers[1024];
static jmp_buf shim_scheduler;
static void (*shim_thread)();

static void shim_wait(int line) {
    shim_fibers[threadIdx.x].line = line;
    if (!_setjmp(shim_fibers[threadIdx.x].place)) _longjmp(shim_scheduler, 1);
}

template <typename T>
static T shim_shuffle(int line, unsigned mask, T value, int member) {
    if (mask != ~0u || blockDim.x % 32 || member < 0 || member >= 32) abort();
    const int turn = shim_fibers[threadIdx.x].shuffles++ % 2;
    memcpy(shim_fibers[threadIdx.x].offered + turn, &value, sizeof value);
    shim_wait(line);
    memcpy(&value, shim_fibers[threadIdx.x / 32 * 32 + member].offered + turn, sizeof value);
    return value;
}

#define __syncthreads() shim_wait(__LINE__)
// A warp that shares a lane is a whole block.
#define __syncwarp() (blockDim.x == 32 ? shim_wait(__LINE__) : abort())
#define __shfl_sync(...) shim_shuffle(__LINE__, __VA_ARGS__)

__attribute__((noinline)) static void shim_resume(ShimFiber* fiber) {
    if (_setjmp(shim_scheduler)) return;
    if (fiber->has_begun) _longjmp(fiber->place, 1);
    fiber->has_begun = true;
    setcontext(&fiber->start);
}

// Each thread runs as far as its next barrier or shuffle before any other moves, so a missing
// barrier gives a wrong result in one order or the other. Returns whether they always met.
static bool shim_run_fibers(bool reverse) {
    alignas(16) static char stacks[1 << 25];
    const unsigned threads = blockDim.x, each = sizeof stacks / threads / 16 * 16;
    for (unsigned thread = 0; thread < threads; ++thread) {
        ShimFiber* const fiber = shim_fibers + thread;
        getcontext(&fiber->start);
        fiber->start.uc_stack.ss_sp = stacks + thread * each;
        fiber->start.uc_stack.ss_size = each;
        fiber->has_begun = false, fiber->shuffles = 0;
        makecontext(&fiber->start, [] { shim_thread(), shim_wait(0); }, 0);
    }
    do {
        for (unsigned turn = 0; turn < threads; ++turn) {
            threadIdx.x = reverse ? threads - 1 - turn : turn;
            shim_resume(shim_fibers + threadIdx.x);
        }
        for (unsigned thread = 1; thread < threads; ++thread) {
            const ShimFiber &own = shim_fibers[thread], &first = shim_fibers[0];
            if (own.line != first.line || own.shuffles != first.shuffles) return false;
        }
    } while (shim_fibers[0].line);
    return true;
}

// As the driver does, takes a pointer to each argument's bytes.
template <typename... A, size_t... position>
static void shim_call(void (*kernel)(A...), void** arguments, std::index_sequence<position...>) {
    kernel(*(A*)arguments[position]...);
}

template <bool waits, typename... A>
static bool shim_launch(void (*kernel)(A...), unsigned blocks, unsigned threads, bool reverse,
                        void** arguments) {
    static void (*launched)(A...);
    static void** given;
    launched = kernel, given = arguments, blockDim.x = threads;
    shim_thread = [] { shim_call(launched, given, std::index_sequence_for<A...>()); };
    for (unsigned block = 0; block < blocks; ++block) {
        blockIdx.x = reverse ? blocks - 1 - block : block;
        if constexpr (waits) {
            if (!shim_run_fibers(reverse)) return false;
        } else {
            for (unsigned turn = 0; turn < threads; ++turn) {
                threadIdx.x = reverse ? threads - 1 - turn : turn;
                shim_thread();
            }
        }
    }
    return true;
}

// Just enough of CUDA for g++ to compile gpusim's kernels unchanged. They use no barriers, shuffles
// or shared memory, so a launch is a plain loop over its threads.

#include <math.h>
#include <string.h>

#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(threads)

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

// As the driver does, takes a pointer to each argument's bytes.
template <typename A, typename B, typename C, typename D>
static void shim_launch(void (*kernel)(A, B, C, D), unsigned blocks, unsigned threads, bool reverse,
                        void** arguments) {
    blockDim.x = threads;
    const unsigned long long total = (unsigned long long)blocks * threads;
    for (unsigned long long turn = 0; turn < total; ++turn) {
        const unsigned long long thread = reverse ? total - 1 - turn : turn;
        blockIdx.x = (unsigned)(thread / threads);
        threadIdx.x = (unsigned)(thread % threads);
        kernel(*(A*)arguments[0], *(B*)arguments[1], *(C*)arguments[2], *(D*)arguments[3]);
    }
}

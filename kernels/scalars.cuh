// Types and scalar operations with NumPy's meaning. NVRTC has no standard headers to include.

typedef signed char i8;
typedef int i32;
typedef long long i64;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef float f32;
typedef double f64;

#define GPUSIM_INLINE __device__ __forceinline__

// This goes before a long loop. Unrolling one is usually quicker, but may spill many registers.
#ifdef GPUSIM_KEEP_ROLLED
#define GPUSIM_MAY_UNROLL _Pragma("unroll 1")
#else
#define GPUSIM_MAY_UNROLL
#endif

namespace gpusim {

// Several results of one operation.
template <typename T, int count>
struct Results {
    T at[count];
};

// Unlike fmin and fmax, these pass a NaN on.
template <typename T>
GPUSIM_INLINE T minimum(T a, T b) { return (a < b || a != a) ? a : b; }

template <typename T>
GPUSIM_INLINE T maximum(T a, T b) { return (a > b || a != a) ? a : b; }

// A shift by the type's width or more is undefined in C++, and shifts everything out in NumPy.
template <typename T>
GPUSIM_INLINE T left_shift(T a, T by) {
    return (u64)by < 8 * sizeof(T) ? (T)((u64)a << by) : (T)0;
}

template <typename T>
GPUSIM_INLINE T right_shift(T a, T by) {
    const bool is_negative = a != 0 && !(a > 0);
    return (u64)by < 8 * sizeof(T) ? (T)(a >> by) : (T)(is_negative ? -1 : 0);
}

GPUSIM_INLINE Results<f64, 2> sincospi(f64 x) {
    Results<f64, 2> result;
    ::sincospi(x, &result.at[0], &result.at[1]);
    return result;
}

GPUSIM_INLINE Results<f32, 2> sincospi(f32 x) {
    Results<f32, 2> result;
    ::sincospif(x, &result.at[0], &result.at[1]);
    return result;
}

// The value that another thread of this warp has. All 32 must ask together.
template <typename T>
GPUSIM_INLINE T from_member(i32 member, T value) { return __shfl_sync(~0u, value, member); }

GPUSIM_INLINE bool from_member(i32 member, bool value) { return from_member(member, (i32)value); }

// A thread's own array in global memory. The 32 copies of each element lie side by side.
template <typename T>
struct Interleaved {
    T* first;

    GPUSIM_INLINE explicit Interleaved(T* of_warp) : first(of_warp + threadIdx.x % 32) {}

    GPUSIM_INLINE T& operator[](i32 at) const { return first[(i64)at * 32]; }
};

// A row for each element and a column for each lane, so a warp's accesses coalesce.
template <typename T>
struct LaneArray {
    T* data;
    i64 pitch;
    i64 columns;

    GPUSIM_INLINE T read(i32 row, i64 lane) const { return data[row * pitch + lane]; }

    GPUSIM_INLINE T read_any(i32 row, i64 column) const {
        return read(row, column < 0 ? 0 : column < columns ? column : columns - 1);
    }

    GPUSIM_INLINE void write(i32 row, i64 lane, T value) const {
        if (lane < columns) data[row * pitch + lane] = value;
    }
};

}  // namespace gpusim

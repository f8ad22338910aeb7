// Float64 draws by inversion and by the Box-Muller transform, computed in fixed point so that each
// takes one double instruction. They agree with the formulas on doubles to rounding.
//
// Tang (1991), "Table-lookup algorithms for elementary functions and their error analysis".
// Lee, Villasenor, Luk and Leong (2006), "A hardware Gaussian noise generator using the Box-Muller
// method and its error analysis".
//
// An integer in Qn holds its value times 2^n. Two tables come before this file:
// GPUSIM_LOGARITHMS[i] is for the ith 128th of [1/2, 1). Its low 9 bits are c - 1 in Q9, where c is
//     just under the reciprocal of all that interval, and the others are log(c) in Q55.
// GPUSIM_SINES[i] is sin(pi i / 256) in Q63.

namespace gpusim {

// The high half of a product, which may be short by 2.
GPUSIM_INLINE u64 high_product(u64 a, u64 b) {
    const u32 a_high = a >> 32, b_high = b >> 32;
    return (u64)a_high * b_high + __umulhi(a_high, (u32)b) + __umulhi((u32)a, b_high);
}

// Minus the logarithm of (numerator + half / 2) / 2^64, in Q58. It is never less than a double
// below 1 would give.
GPUSIM_INLINE u64 minus_log(u64 numerator, u64 half) {
    const i32 zeros = __clzll(numerator);
    const u64 mantissa = zeros ? (2 * numerator + half) << (zeros - 1) : numerator;  // Q64
    const u64 entry = GPUSIM_LOGARITHMS[mantissa >> 56 & 127];
    // z = 1 - c * mantissa is under 0.01, and -log(1 - z) = z + z^2 (1/2 + z (1/3 + z/4 + ...)).
    const u64 z = 0 - (mantissa >> 3) * (512 + (entry & 511));  // Q70
    const u32 rough = z >> 32;
    u32 series = (1ull << 33) / 8;  // Q33
#pragma unroll
    for (i32 power = 7; power >= 3; --power) {
        series = (u32)((1ull << 33) / power) + (__umulhi(rough, series) >> 6);
    }
    const u64 factor = (1ull << 63) + ((u64)rough * series >> 7);  // Q64
    const u64 rest = z + (high_product(high_product(z, z), factor) >> 6);
    const u64 log_two = 0x2c5c85fdf473de7ull;
    return maximum<u64>(zeros * log_two + (entry >> 9 << 3) + (rest >> 12), 32);
}

// The square root, in Q32, of an integer from 2^60 to 2^62. A float gives 21 bits, and each of two
// Newton steps as many more.
GPUSIM_INLINE u64 fixed_root(u64 square) {
    const f32 rough = (f32)(u32)(square >> 32) * 0x1p32f, inverse = rsqrtf(rough);
    const u32 first = (u32)(rough * inverse);
    const i64 residual = (i64)(square - (u64)first * first);
    const i64 second = (i32)((f32)(i32)(residual >> 12) * (inverse * 0x1p30f));  // Q19
    const i64 left = residual * (1 << 19) - 2 * (first * second) - (second * second >> 19);
    const i64 third = (i32)((f32)(i32)(left >> 12) * (inverse * 0x1p24f));  // Q32
    return ((u64)first << 32) + (u64)(second * (1 << 13) + third);
}

// The sine and cosine of pi (cell + 1/2) / 2^31, in Q63, for a cell under 2^30.
GPUSIM_INLINE Results<u64, 2> fixed_sincos(u32 cell) {
    const u64 sine = GPUSIM_SINES[cell >> 23], cosine = GPUSIM_SINES[128 - (cell >> 23)];
    const u64 pi = 0xc90fdaa22168c235ull;                                      // Q62
    const u64 angle = high_product((u64)(2 * (cell & 0x7fffff) + 1) << 40, pi);  // Q70
    const u64 square = high_product(angle, angle);                             // Q76
    const u32 rough = square >> 32;
    const u32 inner = (u32)((1ull << 34) / 120) - (__umulhi(rough, (1ull << 34) / 5040) >> 12);
    const u32 odd = (u32)((1ull << 34) / 6) - (__umulhi(rough, inner) >> 12);
    const u32 even = (u32)((1ull << 36) / 24) - (__umulhi(rough, (1ull << 36) / 720) >> 12);
    const u64 small_sine = angle - (high_product(angle, (u64)rough * odd) >> 14);  // Q70
    const u64 versine = square - ((u64)__umulhi(rough, rough) * even >> 15);       // Q77
    return {{
        sine + (high_product(cosine, small_sine) >> 6) - (high_product(sine, versine) >> 13),
        cosine - (high_product(sine, small_sine) >> 6) - (high_product(cosine, versine) >> 13),
    }};
}

// A positive integer over 2^shift, with the sign that the top bit of `sign` gives.
GPUSIM_INLINE f64 as_double(u64 magnitude, i32 shift, u32 sign) {
    const u32 change = (sign & 0x80000000u) - ((u32)shift << 20);
    return __longlong_as_double((u64)__double_as_longlong((f64)magnitude) + ((u64)change << 32));
}

GPUSIM_INLINE Results<f64, 1> exponential(u32 word) {
    return {{as_double(minus_log((u64)word << 32 | 0x80000000u, 0), 58, 0)}};
}

GPUSIM_INLINE Results<f64, 1> exponential(u32 high, u32 low) {
    return {{as_double(minus_log((u64)high << 32 | low, 1), 58, 0)}};
}

GPUSIM_INLINE Results<f64, 2> normal_pair(u32 high, u32 low, u32 turn) {
    const u64 square = minus_log((u64)high << 32 | low, 1);  // Q57, which doubles it
    // An even power of two must be left over.
    const i32 zeros = __clzll(square), spare = 3 - (zeros & 1);
    const u64 radius = fixed_root(square << zeros >> spare);
    const i32 shift = 31 + (57 + zeros - spare) / 2;
    // The top bit of `turn` gives the sign of both draws, and the next one that of the angle.
    const u32 half_turn = turn >> 31 ? turn : ~turn;
    const auto parts = fixed_sincos((half_turn >> 30 & 1 ? half_turn : ~half_turn) & 0x3fffffff);
    return {{
        as_double(high_product(radius, parts.at[0]), shift, ~turn ^ ~half_turn << 1),
        as_double(high_product(radius, parts.at[1]), shift, ~turn),
    }};
}

}  // namespace gpusim

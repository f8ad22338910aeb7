// Philox4x32-10: Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3".

namespace gpusim {

GPUSIM_INLINE Results<u32, 4> philox(u32 c0, u32 c1, u32 c2, u32 c3, u32 k0, u32 k1) {
#pragma unroll
    for (int round = 0; round < 10; ++round) {
        // One wide multiply gives both halves.
        const u64 product0 = (u64)c0 * 0xD2511F53u;
        const u64 product2 = (u64)c2 * 0xCD9E8D57u;
        c0 = (u32)(product2 >> 32) ^ c1 ^ k0;
        c1 = (u32)product2;
        c2 = (u32)(product0 >> 32) ^ c3 ^ k1;
        c3 = (u32)product0;
        k0 += 0x9E3779B9u;
        k1 += 0xBB67AE85u;
    }
    return {{c0, c1, c2, c3}};
}

}  // namespace gpusim

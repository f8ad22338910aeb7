// Philox4x32-10: Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3".

namespace gpusim {

// `keys` are two words for each round, which the host derives from the key.
template <typename... Keys>
GPUSIM_INLINE Results<u32, 4> philox(u32 c0, u32 c1, u32 c2, u32 c3, Keys... keys) {
    const u32 key[] = {keys...};
#pragma unroll
    for (int round = 0; round < 10; ++round) {
        // One wide multiply gives both halves.
        const u64 product0 = (u64)c0 * 0xD2511F53u;
        const u64 product2 = (u64)c2 * 0xCD9E8D57u;
        c0 = (u32)(product2 >> 32) ^ c1 ^ key[2 * round];
        c1 = (u32)product2;
        c2 = (u32)(product0 >> 32) ^ c3 ^ key[2 * round + 1];
        c3 = (u32)product0;
    }
    return {{c0, c1, c2, c3}};
}

}  // namespace gpusim

// Checkerboard updates of a periodic lattice, 32 spins of one colour to a word. GPUSIM_NEIGHBOURS
// (4 or 6) and GPUSIM_METROPOLIS (0 or 1) are defined before this file.
//
// A spin ends up pointing up if its own 32-bit random number is below a threshold that depends on
// its neighbours. The top bytes of a word's 32 numbers are compared together, a bit plane at a
// time. That leaves one spin in 256 undecided, which then draws its other 24 bits from a counter of
// its own. gpusim/lattice/packing.py lays out the words, their links and the thresholds.

namespace gpusim {

constexpr int NEIGHBOURS = GPUSIM_NEIGHBOURS, TILE = 32;
constexpr int TERMS = (NEIGHBOURS + 1) * (1 + GPUSIM_METROPOLIS);
// A Philox block is four planes. After those of the planes, each spin has a slot.
constexpr int BLOCKS = 2, SLOTS = BLOCKS + 32;

struct alignas(16) Quad {
    u32 at[4];
};

// A link is {source, mask, turn, other turn}: the masked bits come from `first`, the rest from
// `second`.
GPUSIM_INLINE u32 linked(const Quad link, u32 first, u32 second) {
    const u32 mask = link.at[1];
    return (mask & __funnelshift_l(first, first, link.at[2])) |
           (~mask & __funnelshift_l(second, second, link.at[3]));
}

// Four planes of each spin's threshold. `more[k]` marks the spins with over k neighbours up.
GPUSIM_INLINE Quad thresholds(const Quad* terms, const u32 (&more)[NEIGHBOURS], u32 old) {
    Quad found = {};
#pragma unroll
    for (int is_up = 0; is_up <= GPUSIM_METROPOLIS; ++is_up) {
        Quad sum = *terms++;
#pragma unroll
        for (int k = 0; k < NEIGHBOURS; ++k) {
            const Quad term = *terms++;
#pragma unroll
            for (int p = 0; p < 4; ++p) sum.at[p] ^= more[k] & term.at[p];
        }
#pragma unroll
        for (int p = 0; p < 4; ++p) found.at[p] ^= is_up ? old & sum.at[p] : sum.at[p];
    }
    return found;
}

GPUSIM_INLINE void update_words(
    const Launch& launch, const Share& share, u32 colour, i64 step, u32 (&sums)[2]
) {
    const u32 words = launch.cells / 2, edge = launch.edge;
    u32* const own = (u32*)launch.spins + share.start + colour * words * TILE;
    const u32* const others = (const u32*)launch.spins + (1 - colour) * words * TILE;
    const Quad* const planes = (const Quad*)launch.chances + share.rung * ((BLOCKS + 1) * TERMS);
    const u32* const key = launch.key;

    for (u32 word = share.worker; word < words; word += share.workers) {
        const u32 cell = colour * words + word;
        const Quad* const links = (const Quad*)launch.tables[0] + cell * NEIGHBOURS;
        const u32 valid = links[0].at[0], facing = others[share.start + word * TILE];
        const u32 old = GPUSIM_METROPOLIS ? own[word * TILE] : 0;
        u32 neighbours[NEIGHBOURS] = {facing}, more[NEIGHBOURS] = {facing};
#pragma unroll
        for (int n = 1; n < NEIGHBOURS; ++n) {
            const Quad link = links[n];
            const i64 start = n == 1 && word < edge            ? read(launch, share, ABOVE)
                              : n == 2 && word >= words - edge ? read(launch, share, BELOW)
                                                               : share.start;
            const u32 source = others[start + link.at[0] * TILE];
            neighbours[n] = linked(link, source, n == NEIGHBOURS - 1 ? facing : source);
#pragma unroll
            for (int k = n; k > 0; --k) more[k] |= more[k - 1] & neighbours[n];
            more[0] |= neighbours[n];
        }

        const auto draw = [&](u32 slot) {
            return philox(
                share.stream, cell * SLOTS + slot, (u32)step, (u32)(step >> 32) << 16,
                key[0], key[1], key[2], key[3], key[4], key[5], key[6], key[7], key[8], key[9],
                key[10], key[11], key[12], key[13], key[14], key[15], key[16], key[17], key[18],
                key[19]);
        };
        u32 up = 0, undecided = valid;
        // Unrolled, this would load both blocks' thresholds at once, and spill.
#pragma unroll 1
        for (int block = 0; block < BLOCKS; ++block) {
            const Results<u32, 4> random = draw(block);
            const Quad threshold = thresholds(planes + block * TERMS, more, old);
#pragma unroll
            for (int p = 0; p < 4; ++p) {
                up |= undecided & threshold.at[p] & ~random.at[p];
                undecided &= ~(random.at[p] ^ threshold.at[p]);
            }
        }
#pragma unroll 1
        for (; undecided; undecided &= undecided - 1) {
            const u32 bit = __ffs(undecided) - 1;
            u32 term = (old >> bit & 1) * (NEIGHBOURS + 1);
#pragma unroll
            for (int n = 0; n < NEIGHBOURS; ++n) term += neighbours[n] >> bit & 1;
            const u32 rest = planes[BLOCKS * TERMS + term].at[0];
            up |= (u32)(draw(BLOCKS + bit).at[0] >> 8 < rest) << bit;
        }
        own[word * TILE] = up;

        // Every bond has one end in the second colour, and both ends are now final.
        if (colour == 1) {
#pragma unroll
            for (int n = 0; n < NEIGHBOURS; ++n) sums[0] += __popc(valid & ~(up ^ neighbours[n]));
            sums[1] += __popc(up) + __popc(facing);
        }
    }
}

}  // namespace gpusim

extern "C" __global__ void __launch_bounds__(GPUSIM_ISING_THREADS, 1) run_lanes(
    const gpusim::Launch launch, const gpusim::Exchanges exchanges
) {
    gpusim::run_phases<u32, 2>(
        launch, exchanges, [&](const gpusim::Share& share, u32 colour, i64 step, u32 (&sums)[2]) {
            gpusim::update_words(launch, share, colour, step, sums);
        });
}

// What the two Ising kernels share: who updates what, and how a sweep's totals are gathered.
//
// A lane is a lattice, or a strip of one. Lanes lie side by side in tiles, and neighbouring threads
// take the same cell of neighbouring lanes, so that their accesses coalesce. A phase updates one
// colour. A block that holds whole lattices runs many phases, with a barrier after each. Otherwise
// `parts` blocks share a tile, and each launch runs one phase.

// The kernels ask for only one such block on a processor, or the compiler would spill to fit two.
#define GPUSIM_ISING_THREADS 512

namespace gpusim {

// As `Launch` in gpusim/lattice/sweepers/protocol.py, and then the key.
struct Launch {
    void* spins;
    u64* totals;
    const i32* rungs;
    const void* chances;
    const i64* lanes;
    i64 lane_count, lattices, replicas, tile, cells, colours, edge, is_metropolis;
    i64 first_step, first_phase, phases, parts;
    const void* tables[5];
    u32 key[20];
};

// One thread's share of one lane: the pieces `worker`, `worker + workers`, and so on.
struct Share {
    const i64* about;  // the lane's column of `Lanes`
    i64 start;         // where it begins among the spins
    u32 stream;
    i32 rung, worker, workers;
};

enum LaneField { LATTICE, REPLICA, STREAM, ABOVE, BELOW };

GPUSIM_INLINE i64 read(const Launch& launch, const Share& share, LaneField field) {
    return share.about[field * launch.lane_count];
}

// A block takes one tile through these phases, with each lattice on this rung.
struct Turn {
    u32 tile_number, first_phase;
    i32 phases;
    const i32* rungs;
};

// `update(share, colour, step, sums)` adds to `count` sums. They are integers, so the order of the
// atomic additions does not show in the result.
template <typename Sum, int count, typename Update>
GPUSIM_INLINE void run_turn(const Launch& launch, const Turn turn, Update update) {
    __shared__ Sum gathered[count][GPUSIM_ISING_THREADS];
    const u32 tile = launch.tile, parts = launch.parts, colours = launch.colours;
    const u32 tile_number = turn.tile_number, place = threadIdx.x % tile;
    Share share;
    share.about = launch.lanes + (i64)tile_number * tile + place;
    share.start = (i64)tile_number * launch.cells * tile + place;
    share.stream = read(launch, share, STREAM);
    share.rung = turn.rungs[read(launch, share, LATTICE)];
    share.worker = (blockIdx.x % parts * blockDim.x + threadIdx.x) / tile;
    share.workers = parts * blockDim.x / tile;
    const i32 replica = read(launch, share, REPLICA);

    Sum sums[count] = {};
    i32 sweep = turn.first_phase / colours;
    u32 colour = turn.first_phase % colours;
    for (i32 left = turn.phases; left > 0; --left) {
        // The lanes that only fill out the last tile have no replica.
        if (replica >= 0) update(share, colour, launch.first_step + sweep, sums);
        if (++colour == colours || left == 1) {
#pragma unroll
            for (int k = 0; k < count; ++k) gathered[k][threadIdx.x] = sums[k], sums[k] = 0;
            __syncthreads();
            if (threadIdx.x < tile && replica >= 0) {
                u64* const totals = launch.totals + share.rung * launch.replicas + replica;
                for (int k = 0; k < count; ++k) {
                    u64 total = 0;
                    for (u32 t = threadIdx.x; t < blockDim.x; t += tile) total += gathered[k][t];
                    if (total) atomicAdd(totals + (sweep * count + k) * launch.lattices, total);
                }
            }
            colour = 0, ++sweep;
        }
        __syncthreads();
    }
}

#ifndef GPUSIM_EXCHANGES

struct Exchanges {
    i64 unused;
};

template <typename Sum, int count, typename Update>
GPUSIM_INLINE void run_phases(const Launch& launch, const Exchanges&, Update update) {
    const u32 tile_number = blockIdx.x / (u32)launch.parts;
    const Turn turn = {tile_number, (u32)launch.first_phase, (i32)launch.phases, launch.rungs};
    run_turn<Sum, count>(launch, turn, update);
}

#else

// The traced routine of gpusim/lattice/exchange.py comes before this file, and defines `Arrays`,
// `Small` and `run_lane`. Its lanes are the replicas.
struct Exchanges {
    i64 interval, blocks;
    Arrays arrays;
    Small small;
};

template <typename T>
GPUSIM_INLINE void copy_column(const LaneArray<T>& from, const LaneArray<T>& to, i32 rows, i64 lane) {
    for (i32 row = 0; row < rows; ++row) to.write(row, lane, from.read(row, lane));
}

// A block takes turns over the tiles that hold every rung of some replicas, and so can make their
// exchanges without waiting for another block. The launch covers whole sweeps.
template <typename Sum, int count, typename Update>
GPUSIM_INLINE void run_phases(const Launch& launch, const Exchanges& exchanges, Update update) {
    const u32 colours = launch.colours, tiles = launch.lane_count / launch.tile;
    const i32 rungs = launch.lattices / launch.replicas, own = launch.replicas / exchanges.blocks;
    const u32 end = (launch.first_phase + launch.phases) / colours;
    for (u32 sweep = launch.first_phase / colours; sweep < end;) {
        const i64 number = (launch.first_step + sweep) / exchanges.interval + 1;
        const i64 due = number * exchanges.interval - launch.first_step;
        const u32 stop = due < end ? due : end;
        for (u32 tile = blockIdx.x; tile < tiles; tile += exchanges.blocks) {
            const Turn turn = {tile, sweep * colours, (i32)((stop - sweep) * colours), launch.rungs};
            run_turn<Sum, count>(launch, turn, update);
        }
        sweep = stop;
        for (i32 at = threadIdx.x; stop == due && at < own; at += blockDim.x) {
            const i64 replica = (i64)blockIdx.x * own + at;
            Arrays arrays = exchanges.arrays;
            arrays.totals.data += (stop - 1) * count * launch.lattices;
            arrays.number.write(0, replica, number);
            run_lane(replica, 0, arrays, exchanges.small, nullptr, nullptr);
            copy_column(arrays.next_places, arrays.places, 2 * rungs, replica);
            copy_column(arrays.next_counts, arrays.counts, rungs, replica);
        }
        __syncthreads();
    }
}

#endif

}  // namespace gpusim

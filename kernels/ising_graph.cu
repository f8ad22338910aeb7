// Updates of any coloured graph, a byte to a spin. The arithmetic is `update_sites` in
// gpusim/lattice/graph.py, which numba.cuda compiles and the linker inlines. Its symbol is defined
// as GPUSIM_UPDATE_SITES, and declared, before this file.

extern "C" __global__ void __launch_bounds__(GPUSIM_ISING_THREADS, 1) run_lanes(
    const gpusim::Launch launch, const gpusim::Exchanges exchanges
) {
    gpusim::run_phases<u64, 3>(
        launch, exchanges, [&](const gpusim::Share& share, u32 colour, i64 step, u64 (&sums)[3]) {
            const i64* const bounds = (const i64*)launch.tables[0] + colour;
            i64 task[] = {
                bounds[0], bounds[1], bounds[0] / 4 + share.worker, share.workers,
                launch.tile, share.stream, step, launch.is_metropolis,
            };
            u32 key[20];
#pragma unroll
            for (int k = 0; k < 20; ++k) key[k] = launch.key[k];
            GPUSIM_UPDATE_SITES(
                task, key, (i8*)launch.spins + share.start,
                (f64*)launch.chances + share.rung, (i64*)launch.tables[1], (i32*)launch.tables[2],
                (i64*)launch.tables[3], (f64*)launch.tables[4], (i64*)sums);
        });
}

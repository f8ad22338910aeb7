// This is the entry point of every traced kernel. A lane gets one thread or a whole warp.
// The generated source that comes before it defines `Small`, `Bulk`, `Arrays` and `run_lane`.
//
// Lanes never talk to each other. Statistics are reduced by further launches, each of which merges
// columns in a fixed order, so a result cannot depend on how threads are scheduled.

// Lets a loop index the by-value arguments where they lie, instead of in a copy for each thread.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ >= 700
#define GPUSIM_IN_PLACE __grid_constant__
#else
#define GPUSIM_IN_PLACE
#endif

extern "C" __global__ void __launch_bounds__(GPUSIM_BOUNDS) run_lanes(
    const i64 first_lane,
    const i64 end_lane,
    const Arrays arrays,
    const GPUSIM_IN_PLACE Small small,  // in constant memory, which instructions read directly
    const Bulk* __restrict__ bulk,      // arguments too large for that
    char* __restrict__ workspace        // each warp's arrays that are too large for its threads
) {
    const i64 thread = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    const i64 lane = first_lane + thread / GPUSIM_LANE_THREADS;
    char* const own = workspace + thread / 32 * GPUSIM_WORKSPACE_BYTES;
    if (lane < end_lane) run_lane(lane, thread % GPUSIM_LANE_THREADS, arrays, small, bulk, own);
}

// The kernels of resampling.py. Blocks are [row][view][bin], and blockIdx.y picks the result's row.

#define SHIFT_TAPS 8

__device__ inline long long thread() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }

__device__ inline int clamped(int index, int length) {
    return index < 0 ? 0 : index >= length ? length - 1 : index;
}

// The tables are [row][bin][4], for the rows and for the bins that each pixel is made of.
extern "C" __global__ void warp(
    const float *block, float *result, const int *rows, const float *down, const int *columns,
    const float *across, int views, int bins
) {
    long long view = thread() / bins, taps = 4 * ((long long)blockIdx.y * bins + thread() % bins);
    if (view >= views) return;
    float total = 0.0f;
    for (int i = 0; i < 4; i++) {
        const float *line = block + ((long long)rows[taps + i] * views + view) * bins;
        float part = 0.0f;
        for (int j = 0; j < 4; j++) part += across[taps + j] * line[columns[taps + j]];
        total += down[taps + i] * part;
    }
    result[(long long)blockIdx.y * views * bins + thread()] = total;
}

// Each view has its own first tap and weights, along the rows if `axis` is 0 and else the bins.
extern "C" __global__ void shift(
    const float *block, float *result, const int *firsts, const float *weights,
    int rows, int views, int bins, int width, int axis
) {
    int view = (int)(thread() / width), bin = (int)(thread() % width), row = blockIdx.y;
    if (view >= views) return;
    float total = 0.0f;
    for (int tap = 0; tap < SHIFT_TAPS; tap++) {
        long long line = axis ? row : clamped(firsts[view] + row + tap, rows);
        int column = axis ? clamped(firsts[view] + bin + tap, bins) : bin;
        total += weights[view * SHIFT_TAPS + tap] * block[(line * views + view) * bins + column];
    }
    result[(long long)row * views * width + thread()] = total;
}

// Vector work for a whole batch. blockIdx.y picks a job from a table of addresses, so the slices'
// vectors may lie anywhere. No kernel uses atomics, so each sum has the same order in any batch.

// A job is (total, length, first term, end of its terms), and a term is (row, weight's bits).
extern "C" __global__ void combine(const long long *table) {
    const long long *job = table + 4 * blockIdx.y;
    long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= job[1]) return;
    float sum = 0.0f;
    for (const long long *term = table + job[2]; term < table + job[3]; term += 2)
        sum += __int_as_float((int)term[1]) * ((const float *)term[0])[i];
    ((float *)job[0])[i] = sum;
}

// A job is (a, b, length), and has so many `blocks` of 256 threads. Each thread sums every
// stride-th product, and each block its threads' sums. The host adds up the blocks'.
extern "C" __global__ void dots(const long long *table, double *sums, int blocks, int stride) {
    __shared__ double totals[256];
    const long long *job = table + 3 * (blockIdx.x / blocks);
    const float *a = (const float *)job[0], *b = (const float *)job[1];
    double total = 0.0;
    for (long long i = blockIdx.x % blocks * 256 + threadIdx.x; i < job[2]; i += stride)
        total += (double)a[i] * b[i];
    totals[threadIdx.x] = total;
    __syncthreads();
    if (threadIdx.x == 0) {
        for (int k = 1; k < 256; k++) total += totals[k];
        sums[blockIdx.x] = total;
    }
}

__device__ inline long long thread() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }

// The table is [outer][length][inner], and is averaged along `length`. A run is (start, stop).
extern "C" __global__ void run_means(
    const float *table, const int2 *runs, float *means,
    int outer, int length, int inner, int count, int of_squares
) {
    long long line = thread() / inner;
    if (line / count >= outer) return;
    const float *column = table + line / count * length * inner + thread() % inner;
    int2 run = runs[line % count];
    double total = 0.0;
#pragma unroll 8
    for (int i = run.x; i < run.y; i++) {
        double value = column[(long long)i * inner];
        total += of_squares ? value * value : value;
    }
    means[thread()] = (float)(total / (run.y - run.x));
}

// Each matrix mixes the views that its line of `chosen` names, at every step-th bin. A thread sums
// several rows, which share its loads of the views.
#define ROWS_A_THREAD 8
extern "C" __global__ void mixed_views(
    const float *block, const int *chosen, const float *matrices, float *mixed,
    int views, int bins, int count, int rows, int terms, int step
) {
    int width = (bins + step - 1) / step, groups = (rows + ROWS_A_THREAD - 1) / ROWS_A_THREAD;
    int bin = (int)(thread() % width), group = (int)(thread() / width);
    int matrix = group / groups, top = group % groups * ROWS_A_THREAD;
    if (matrix >= count) return;
    const float *column = block + (long long)blockIdx.y * views * bins + bin * step;
    const float *weights = matrices + ((long long)matrix * rows + top) * terms;
    float totals[ROWS_A_THREAD] = {};
    for (int k = 0; k < terms; k++) {
        float value = column[(long long)chosen[matrix * terms + k] * bins];
#pragma unroll
        for (int row = 0; row < ROWS_A_THREAD; row++)
            if (top + row < rows) totals[row] += weights[row * terms + k] * value;
    }
    mixed += (((long long)blockIdx.y * count + matrix) * rows + top) * width + bin;
#pragma unroll
    for (int row = 0; row < ROWS_A_THREAD; row++)
        if (top + row < rows) mixed[(long long)row * width] = totals[row];
}

// A block of 256 threads sorts as many lines as fit in its tile, each padded to `width`, a power of
// two, by Batcher's bitonic network. The keys rise as the values do, and NaN is the greatest.
#define TILE 8192
extern "C" __global__ void sort_lines(float *values, int lines, int length, int width) {
    __shared__ unsigned keys[TILE];
    long long first = (long long)blockIdx.x * (TILE / width);
    int size = lines - first < TILE / width ? (int)(lines - first) * width : TILE;
    for (int i = threadIdx.x; i < size; i += 256) {
        unsigned key = 0xffffffffu;
        if (i % width < length) {
            float value = values[(first + i / width) * length + i % width];
            unsigned bits = __float_as_int(value);
            if (value == value) key = bits >> 31 ? ~bits : bits | 0x80000000u;
        }
        keys[i] = key;
    }
    for (int run = 2; run <= width; run *= 2)
        for (int gap = run / 2; gap; gap /= 2) {
            __syncthreads();
            for (int pair = threadIdx.x; pair < size / 2; pair += 256) {
                int low = 2 * pair - (pair & (gap - 1));
                int high = low ^ (2 * gap == run ? run - 1 : gap);
                unsigned a = keys[low], b = keys[high];
                keys[low] = a < b ? a : b, keys[high] = a < b ? b : a;
            }
        }
    __syncthreads();
    for (int i = threadIdx.x; i < size; i += 256)
        if (i % width < length)
            values[(first + i / width) * length + i % width]
                = __int_as_float(keys[i] >> 31 ? keys[i] & 0x7fffffffu : ~keys[i]);
}

// ---- The cosine transform of each line, by way of a real FFT. ----

// Puts a line's even values first and its odd ones last, backwards; or undoes that.
extern "C" __global__ void reorder(const float *in, float *out, int lines, int length, int undoes) {
    if (thread() / length >= lines) return;
    int n = (int)(thread() % length);
    long long other = thread() - n + (n % 2 ? length - 1 - n / 2 : n / 2);
    out[undoes ? thread() : other] = in[undoes ? other : thread()];
}

extern "C" __global__ void to_cosines(const float2 *spectra, float *terms, int lines, int length) {
    if (thread() / length >= lines) return;
    int k = (int)(thread() % length), half = length / 2 + 1;
    float2 value = spectra[thread() / length * half + (k < half ? k : length - k)];
    float sine, cosine;
    sincospif(k / (2.0f * length), &sine, &cosine);
    float term = cosine * value.x + sine * (k < half ? value.y : -value.y);
    terms[thread()] = term * sqrtf((k ? 2.0f : 1.0f) / length);
}

// Each line has `known` terms, which are cut or padded to `length`.
extern "C" __global__ void from_cosines(
    const float *terms, float2 *spectra, int lines, int known, int length
) {
    int half = length / 2 + 1, k = (int)(thread() % half);
    if (thread() / half >= lines) return;
    const float *line = terms + thread() / half * known;
    float scale = sqrtf((k ? 0.5f : 1.0f) / length), sine, cosine;
    float a = k < known ? scale * line[k] : 0.0f;
    float b = k && length - k < known ? scale * line[length - k] : 0.0f;
    sincospif(k / (2.0f * length), &sine, &cosine);
    spectra[thread()] = make_float2(cosine * a + sine * b, sine * a - cosine * b);
}

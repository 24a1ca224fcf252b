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

// A job is (a, b, length). Each thread sums every parts-th product.
extern "C" __global__ void partial_dots(const long long *table, double *partial, int parts) {
    const long long *job = table + 3 * blockIdx.y;
    int part = blockIdx.x * blockDim.x + threadIdx.x;
    if (part >= parts) return;
    const float *a = (const float *)job[0], *b = (const float *)job[1];
    double total = 0.0;
    for (long long i = part; i < job[2]; i += parts) total += (double)a[i] * b[i];
    partial[(long long)blockIdx.y * parts + part] = total;
}

// Folds each job's parts into a few, which the host adds up.
extern "C" __global__ void fold_dots(const double *partial, double *folded, int parts, int few) {
    int first = blockIdx.x * blockDim.x + threadIdx.x;
    if (first >= few) return;
    double total = 0.0;
    for (int part = first; part < parts; part += few)
        total += partial[(long long)blockIdx.y * parts + part];
    folded[blockIdx.y * few + first] = total;
}

// The table is [blockIdx.y][length][inner], and is summed along `length` between the edges.
extern "C" __global__ void run_sums(
    const float *table, const int *edges, float *sums, int length, int runs, int inner
) {
    int cell = blockIdx.x * blockDim.x + threadIdx.x, run = cell / inner;
    if (run >= runs) return;
    const float *column = table + (long long)blockIdx.y * length * inner + cell % inner;
    float total = 0.0f;
    for (int i = edges[run]; i < edges[run + 1]; i++) total += column[i * inner];
    sums[(long long)blockIdx.y * runs * inner + cell] = total;
}

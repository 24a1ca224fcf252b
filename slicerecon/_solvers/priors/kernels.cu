// The priors' kernels. blockIdx.y picks the slice, from a stack or from tables of addresses.

// ---- A step of tv_kernel.py's ascent. ----
//
// A dual field is (down, right), and a slice's constants are (rate, decay, reach, least, lowest,
// highest, whether it has a support), and then (aa, ab, bb) of the metric and of its inverse.

__device__ inline float primal_at(
    const float *v, const float *dual, const float *inside, int at, int size, int width, const float *c
) {
    float above = at >= width ? dual[at - width] : 0.0f, left = at % width ? dual[size + at - 1] : 0.0f;
    if (c[6] != 0.0f && inside[at] == 0.0f) return 0.0f;
    return fminf(fmaxf(v[at] + dual[at] + dual[size + at] - above - left, c[4]), c[5]);
}

extern "C" __global__ void ascend(
    const long long *values, const long long *duals, const long long *results,
    const long long *supports, const float *constants, int size, int width
) {
    int at = blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= size) return;
    const float *v = (const float *)values[blockIdx.y], *dual = (const float *)duals[blockIdx.y];
    const float *inside = (const float *)supports[blockIdx.y], *c = constants + 13 * blockIdx.y;
    float here = primal_at(v, dual, inside, at, size, width, c);
    // The last row and column have no gradient.
    float below = at + width < size ? primal_at(v, dual, inside, at + width, size, width, c) : here;
    float beside = (at + 1) % width ? primal_at(v, dual, inside, at + 1, size, width, c) : here;
    float fall = below - here, rise = beside - here;
    float a = (dual[at] + c[0] * (c[7] * fall + c[8] * rise)) * c[1];
    float b = (dual[size + at] + c[0] * (c[8] * fall + c[9] * rise)) * c[1];
    float shrink = c[2] / fmaxf(sqrtf(c[10] * a * a + c[12] * b * b + 2 * c[11] * a * b), c[3]);
    float *result = (float *)results[blockIdx.y];
    result[at] = at + width < size ? a * shrink : 0.0f;
    result[size + at] = (at + 1) % width ? b * shrink : 0.0f;
}

extern "C" __global__ void primal(
    const long long *values, const long long *duals, const long long *images,
    const long long *supports, const float *constants, int size, int width
) {
    int at = blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= size) return;
    const float *v = (const float *)values[blockIdx.y], *dual = (const float *)duals[blockIdx.y];
    const float *inside = (const float *)supports[blockIdx.y], *c = constants + 13 * blockIdx.y;
    ((float *)images[blockIdx.y])[at] = primal_at(v, dual, inside, at, size, width, c);
}

// ---- A filter of an image's cosine terms, through its FFT, after Makhoul (1980). ----

// The even pixels in rising order, and then the odd ones falling.
__device__ inline int shuffled(int pixel, int length) {
    return pixel % 2 ? length - 1 - pixel / 2 : pixel / 2;
}

extern "C" __global__ void shuffle(
    const long long *images, float *stack, int rows, int columns, int back
) {
    int at = blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= rows * columns) return;
    float *pixel = (float *)images[blockIdx.y] + at;
    float *cell = stack + (long long)blockIdx.y * rows * columns
        + shuffled(at / columns, rows) * columns + shuffled(at % columns, columns);
    if (back) *pixel = *cell; else *cell = *pixel;
}

// The cosine terms k and N - k share the Fourier terms k and -k. So a term takes from its three
// mirror images, by the sums and differences of four factors.
extern "C" __global__ void scale_cosines(
    const float2 *spectra, float2 *results, const long long *factors, int rows, int columns
) {
    int at = blockIdx.x * blockDim.x + threadIdx.x, pitch = columns / 2 + 1;
    int k = at / pitch, l = at % pitch;
    if (k >= rows) return;
    long long first = (long long)blockIdx.y * rows * pitch;
    const float *f = (const float *)factors[blockIdx.y];
    int other_k = k ? rows - k : 0, other_l = l ? columns - l : 0;
    float2 total = make_float2(0.0f, 0.0f);
    for (int y = 1; y >= -1; y -= 2)
        for (int x = 1; x >= -1; x -= 2) {
            float share = f[k * columns + l] + x * f[k * columns + other_l]
                + y * (f[other_k * columns + l] + x * f[other_k * columns + other_l]);
            // The term (y k, x l), from the half that is stored.
            float2 term = spectra[first + (x == y ? k : other_k) * pitch + l];
            float sine, cosine;
            sincospif((y < 0) * k / (float)rows + (x < 0) * l / (float)columns, &sine, &cosine);
            total.x += share * (term.x * cosine - x * term.y * sine);
            total.y += share * (term.x * sine + x * term.y * cosine);
        }
    float scale = 0.25f / ((float)rows * columns);
    results[first + at] = make_float2(scale * total.x, scale * total.y);
}

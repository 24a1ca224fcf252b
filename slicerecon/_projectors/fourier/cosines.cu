// The maps of cosines.py, around a whole image's FFT. blockIdx.y picks the slice.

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

// Each axis has, for each new term, four old ones and their factors.
extern "C" __global__ void resize_cosines(
    const float2 *spectra, float2 *results, const int *terms, const float2 *factors, int old, int size
) {
    int at = blockIdx.x * blockDim.x + threadIdx.x, pitch = size / 2 + 1, old_pitch = old / 2 + 1;
    int k = at / pitch, l = at % pitch;
    if (k >= size) return;
    const float2 *spectrum = spectra + (long long)blockIdx.y * old * old_pitch;
    float2 total = make_float2(0.0f, 0.0f);
    for (int a = 4 * k; a < 4 * k + 4; a++)
        for (int b = 4 * l; b < 4 * l + 4; b++) {
            float2 f = factors[a], g = factors[b];
            float real = f.x * g.x - f.y * g.y, imaginary = f.x * g.y + f.y * g.x;
            if (real == 0.0f && imaginary == 0.0f) continue;
            // The half that is not stored has the conjugates of the opposite terms.
            int row = terms[a], column = terms[b], is_stored = column < old_pitch;
            float2 term = is_stored ? spectrum[row * old_pitch + column]
                                    : spectrum[(old - row) % old * old_pitch + old - column];
            if (!is_stored) term.y = -term.y;
            total.x += real * term.x - imaginary * term.y;
            total.y += real * term.y + imaginary * term.x;
        }
    results[(long long)blockIdx.y * size * pitch + at] = total;
}

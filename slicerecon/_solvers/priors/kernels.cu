// A step of tv_kernel.py's ascent. blockIdx.y picks the slice, from tables of addresses.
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

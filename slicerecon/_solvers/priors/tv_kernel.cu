// A step of tv_kernel.py's ascent. blockIdx.y picks the slice from tables of addresses. A dual field
// is (down, right), and a slice's constants are (rate, decay, reach, least, lowest).

__device__ inline float primal_at(
    const float *v, const float *dual, int at, int size, int width, float lowest
) {
    float above = at >= width ? dual[at - width] : 0.0f, left = at % width ? dual[size + at - 1] : 0.0f;
    return fmaxf(v[at] + dual[at] + dual[size + at] - above - left, lowest);
}

extern "C" __global__ void ascend(
    const long long *values, const long long *duals, const long long *results,
    const float *constants, int size, int width
) {
    int at = blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= size) return;
    const float *v = (const float *)values[blockIdx.y], *dual = (const float *)duals[blockIdx.y];
    const float *c = constants + 5 * blockIdx.y;
    float here = primal_at(v, dual, at, size, width, c[4]);
    // The last row and column have no gradient.
    float below = at + width < size ? primal_at(v, dual, at + width, size, width, c[4]) : here;
    float beside = (at + 1) % width ? primal_at(v, dual, at + 1, size, width, c[4]) : here;
    float a = (dual[at] + c[0] * (below - here)) * c[1];
    float b = (dual[size + at] + c[0] * (beside - here)) * c[1];
    float shrink = c[2] / fmaxf(sqrtf(a * a + b * b), c[3]);
    float *result = (float *)results[blockIdx.y];
    result[at] = a * shrink;
    result[size + at] = b * shrink;
}

extern "C" __global__ void primal(
    const long long *values, const long long *duals, const long long *images,
    const float *constants, int size, int width
) {
    int at = blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= size) return;
    const float *v = (const float *)values[blockIdx.y], *dual = (const float *)duals[blockIdx.y];
    float lowest = constants[5 * blockIdx.y + 4];
    ((float *)images[blockIdx.y])[at] = primal_at(v, dual, at, size, width, lowest);
}

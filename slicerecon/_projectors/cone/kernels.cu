// The cone's back and forward projection, as in cpu_kernels.py. Heights vary fastest in memory.
// Four neighbouring threads share a column of 32 heights. Each makes every fourth, so that
// they read side by side, and each pays for a column's position once for eight values.
// blockIdx.y picks the 32. Every kernel gathers, so a sum has a fixed order.

#define EACH 8
#define TOGETHER 4

__device__ inline int thread() { return blockIdx.x * blockDim.x + threadIdx.x; }

__device__ inline int first_height() { return blockIdx.y * EACH * TOGETHER + thread() % TOGETHER; }

// Adds the columns that begin at `near` and `far`, each with its weight, at
// `middle + scale * heights`. Offsets have 32 bits, which makes an address one instruction.
__device__ inline void add(
    float *totals, const float *values, int near, int far, float of_near, float of_far,
    const float *heights, float scale, float middle
) {
#pragma unroll
    for (int k = 0; k < EACH; k++) {
        float place = heights[k] * scale + middle, below = floorf(place);
        const float *one = values + (unsigned)(near + (int)below), *two = one + (far - near);
        float low = of_near * one[0] + of_far * two[0], high = of_near * one[1] + of_far * two[1];
        totals[k] += low + (place - below) * (high - low);
    }
}

// Views are [view][bin][row], from `first_row` on. The volume is [y][x][slice].
extern "C" __global__ void cone_back(
    float *volume, const float *views, const float2 *trig, const float *levels,
    int rows, int columns, int slices, int count, int bins, int pitch, int first_row,
    float center, float middle, float convergence, float radius
) {
    int pixel = thread() / TOGETHER;
    float x = pixel % columns - 0.5f * (columns - 1), y = 0.5f * (rows - 1) - pixel / columns;
    if (pixel >= rows * columns || x * x + y * y > radius * radius) return;
    float *target = volume + (long long)pixel * slices + first_height();
    float totals[EACH], heights[EACH];
#pragma unroll
    for (int k = 0; k < EACH; k++) {
        totals[k] = target[k * TOGETHER];
        heights[k] = levels[first_height() + k * TOGETHER];
    }
#pragma unroll 1
    for (int v = 0; v < count; v++) {
        float2 turn = trig[v];
        float zoom = __fdividef(1.0f, 1.0f + (y * turn.x - x * turn.y) * convergence);
        float place = fminf(fmaxf((x * turn.x + y * turn.y) * zoom + center, 0.0f), bins - 1.01f);
        float left = floorf(place), gain = zoom * zoom, of_far = gain * (place - left);
        int near = (v * bins + (int)left) * pitch - first_row;
        add(totals, views, near, near + pitch, gain - of_far, of_far, heights, zoom, middle);
    }
#pragma unroll
    for (int k = 0; k < EACH; k++) target[k * TOGETHER] = totals[k];
}

// The strip is [y][x][slice], from `first_slice` on, inside a border of zeros: one cell before
// its `lines` and `columns`, and two after. Sinograms are [view][bin][row].
template <bool AS_DIFFERENCE> __device__ inline void project(
    float *sinograms, const float *strip, const float2 *trig, const float *levels,
    int views, int bins, int rows, int lines, int columns, int pitch, int first_slice, int first_row,
    float top_y, float center, float middle, float convergence, float radius
) {
    int ray = thread() / TOGETHER;
    if (ray >= views * bins) return;
    float2 turn = trig[ray / bins];
    float offset = ray % bins - center, tilt = offset * convergence, depth = radius * convergence;
    float dx = tilt * turn.x - turn.y, dy = tilt * turn.y + turn.x;
    float right = offset * turn.x + 0.5f * (columns - 1), down = top_y - offset * turn.y;
    bool is_steep = fabsf(dy) >= fabsf(dx);
    float step = __fdividef(1.0f, is_steep ? -dy : dx), aside = is_steep ? dx : -dy;
    float start = -(is_steep ? down : right) * step, length = sqrtf(dx * dx + dy * dy) * fabsf(step);
    float place = (is_steep ? right : down) + start * aside + 1.0f, slope = step * aside;
    float end = (is_steep ? columns : lines) + 1.0f, steps = is_steep ? lines : columns;
    float rate = __fdividef(1.0f, fabsf(slope) > 1e-9f ? slope : 1e-9f);
    float enters = -place * rate, leaves = (end - place) * rate;
    int first = (int)ceilf(fminf(fmaxf(fminf(enters, leaves), 0.0f), steps));
    int stop = (int)ceilf(fminf(fmaxf(fmaxf(enters, leaves), 0.0f), steps));
    int along = (is_steep ? columns + 3 : 1) * pitch, across = (is_steep ? 1 : columns + 3) * pitch;
    float totals[EACH] = {}, heights[EACH];
#pragma unroll
    for (int k = 0; k < EACH; k++) heights[k] = levels[first_height() + k * TOGETHER];
#pragma unroll 1
    for (int m = first; m < stop; m++) {
        float at = fminf(fmaxf(place + m * slope, 0.0f), end), left = floorf(at), share = at - left;
        float scale = 1.0f + fminf(fmaxf((start + m * step) * convergence, -depth), depth);
        int near = (m + 1) * along + (int)left * across - first_slice, far = near + across;
        add(totals, strip, near, far, 1.0f - share, share, heights, scale, middle);
#pragma unroll
        for (int k = 0; k < EACH * AS_DIFFERENCE; k++) {
            const float *own = strip + (near + first_row + first_height());
            totals[k] -= (1.0f - share) * own[k * TOGETHER] + share * (own + across)[k * TOGETHER];
        }
    }
    float *target = sinograms + (long long)ray * rows + first_height();
#pragma unroll
    for (int k = 0; k < EACH; k++) target[k * TOGETHER] += (AS_DIFFERENCE ? -length : length) * totals[k];
}

extern "C" __global__ void cone_forward(
    float *sinograms, const float *strip, const float2 *trig, const float *levels,
    int views, int bins, int rows, int lines, int columns, int pitch, int first_slice, int first_row,
    float top_y, float center, float middle, float convergence, float radius
) {
    project<false>(sinograms, strip, trig, levels, views, bins, rows, lines, columns, pitch,
                   first_slice, first_row, top_y, center, middle, convergence, radius);
}

// Each row's own slice as a fan, less the cone's projection.
extern "C" __global__ void cone_difference(
    float *sinograms, const float *strip, const float2 *trig, const float *levels,
    int views, int bins, int rows, int lines, int columns, int pitch, int first_slice, int first_row,
    float top_y, float center, float middle, float convergence, float radius
) {
    project<true>(sinograms, strip, trig, levels, views, bins, rows, lines, columns, pitch,
                  first_slice, first_row, top_y, center, middle, convergence, radius);
}

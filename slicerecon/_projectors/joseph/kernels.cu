// The direct pair. A thread makes one value for eight slices, which share its positions and
// weights; blockIdx.y picks the eight. Every kernel gathers, so a sum has the same order in any batch.
//
// What a kernel reads is [cell][slice], inside a border of zeros. What it writes is [slice][cell].
// x points right and y up, from the image's middle, in pixels.

#define LANES 8
#define BORDER 3

struct Lanes { float at[LANES]; };

__device__ inline int thread() { return blockIdx.x * blockDim.x + threadIdx.x; }

__device__ inline int pitch_of(int columns) { return columns + 2 * BORDER; }

// The first cell within the border, for this thread's slices.
__device__ inline const float4 *origin_of(const float4 *cells, int rows, int columns) {
    long long size = (long long)(rows + 2 * BORDER) * pitch_of(columns);
    return cells + 2 * (blockIdx.y * size + BORDER * pitch_of(columns) + BORDER);
}

__device__ inline void add(Lanes &total, float weight, const float4 *cell) {
    float4 low = cell[0], high = cell[1];
    float values[LANES] = {low.x, low.y, low.z, low.w, high.x, high.y, high.z, high.w};
#pragma unroll
    for (int lane = 0; lane < LANES; lane++) total.at[lane] += weight * values[lane];
}

__device__ inline void put(float *target, int size, const Lanes &total, float factor) {
#pragma unroll
    for (int lane = 0; lane < LANES; lane++)
        target[(long long)(blockIdx.y * LANES + lane) * size + thread()] = factor * total.at[lane];
}

extern "C" __global__ void pack(const long long *slices, float *cells, int count, int rows, int columns) {
    int size = (rows + 2 * BORDER) * pitch_of(columns), cell = thread() / LANES;
    if (cell >= size) return;
    int slice = blockIdx.y * LANES + thread() % LANES;
    int row = cell / pitch_of(columns) - BORDER, column = cell % pitch_of(columns) - BORDER;
    bool is_inside = slice < count && row >= 0 && row < rows && column >= 0 && column < columns;
    cells[(long long)blockIdx.y * size * LANES + thread()]
        = is_inside ? ((const float *)slices[slice])[row * columns + column] : 0.0f;
}

// ---- A parallel beam, whose weights are hats of one width in each view. ----

// Adds the TAPS cells nearest to `position`, of `length` that lie `step` apart. A position beyond
// them is moved into the border, so no bound is checked.
template <int TAPS> __device__ inline void add_hat(
    Lanes &total, const float4 *line, int step, float length, float position, float height, float fall
) {
    float shifted = fminf(fmaxf(position - 0.5f * (TAPS - 2), -TAPS), length), first = floorf(shifted);
    const float4 *cell = line + (int)first * step;
#pragma unroll
    for (int tap = 0; tap < TAPS; tap++) {
        float distance = fabsf(shifted - first + (0.5f * (TAPS - 2) - tap));
        add(total, fmaxf(height - fall * distance, 0.0f), cell + tap * step);
    }
}

// A view is (cos, sin, height, fall), with the first two in bins a pixel.
template <int TAPS> __device__ inline void over_views(
    const float4 *sinogram, float *image, const float4 *table,
    int rows, int columns, int views, int bins, float center
) {
    if (thread() >= rows * columns) return;
    float x = thread() % columns - 0.5f * (columns - 1), y = 0.5f * (rows - 1) - thread() / columns;
    const float4 *line = origin_of(sinogram, views, bins);
    Lanes total = {};
#pragma unroll 1
    for (int view = 0; view < views; view++, line += 2 * pitch_of(bins)) {
        float4 v = table[view];
        add_hat<TAPS>(total, line, 2, bins, x * v.x + y * v.y + center, v.z, v.w);
    }
    put(image, rows * columns, total, 1.0f);
}

// The same table, with `fall` for a pixel along the line.
template <int TAPS> __device__ inline void over_lines(
    const float4 *image, float *sinogram, const float4 *table,
    int rows, int columns, int views, int bins, float center
) {
    if (thread() >= views * bins) return;
    float4 v = table[thread() / bins];
    bool flat = fabsf(v.y) > fabsf(v.x);
    int lines = flat ? columns : rows, length = flat ? rows : columns, pitch = 2 * pitch_of(columns);
    float offset = thread() % bins - center, slope = flat ? v.x / v.y : v.y / v.x;
    float middle = 0.5f * (length - 1) + (flat ? -offset / v.y : offset / v.x);
    int step = flat ? pitch : 2, stride = flat ? 2 : pitch;
    const float4 *line = origin_of(image, rows, columns);
    Lanes total = {};
#pragma unroll 1
    for (float along = -0.5f * (lines - 1); along < 0.5f * lines; along++, line += stride)
        add_hat<TAPS>(total, line, step, length, middle + slope * along, v.z, v.w);
    put(sinogram, views * bins, total, 1.0f);
}

extern "C" __global__ void over_views_2(
    const float4 *sinogram, float *image, const float4 *table,
    int rows, int columns, int views, int bins, float center
) { over_views<2>(sinogram, image, table, rows, columns, views, bins, center); }

extern "C" __global__ void over_views_3(
    const float4 *sinogram, float *image, const float4 *table,
    int rows, int columns, int views, int bins, float center
) { over_views<3>(sinogram, image, table, rows, columns, views, bins, center); }

extern "C" __global__ void over_lines_2(
    const float4 *image, float *sinogram, const float4 *table,
    int rows, int columns, int views, int bins, float center
) { over_lines<2>(image, sinogram, table, rows, columns, views, bins, center); }

extern "C" __global__ void over_lines_3(
    const float4 *image, float *sinogram, const float4 *table,
    int rows, int columns, int views, int bins, float center
) { over_lines<3>(image, sinogram, table, rows, columns, views, bins, center); }

// ---- Any beam. ----
//
// A ray is (middle, slope, length, flat): see rays.py. `trig` holds each view's cosine and sine
// in bins a pixel. `fan` is one over the source's distance from the axis in the same bins, or 0.

__device__ inline float hat(float distance) { return fmaxf(0.0f, 1.0f - fabsf(distance)); }

// The whole numbers from `low` to `high` that are also indices below `count`.
__device__ inline int first_from(float low, int count) {
    return (int)ceilf(fminf(fmaxf(low, 0.0f), (float)count));
}
__device__ inline int last_to(float high, int count) {
    return (int)floorf(fmaxf(fminf(high, count - 1.0f), -1.0f));
}

__device__ inline float crossing(float4 ray, int line, int lines) {
    return ray.x + ray.y * (line - 0.5f * (lines - 1));
}

// A pixel's centre on the detector, in bins from the axis, and its magnification.
__device__ inline float shadow_of(float x, float y, float2 trig, float fan, float &zoom) {
    zoom = 1.0f / (1.0f + fan * (y * trig.x - x * trig.y));
    return (x * trig.x + y * trig.y) * zoom;
}

__device__ inline float pixel_width(const float2 *trig) {
    return sqrtf(trig[0].x * trig[0].x + trig[0].y * trig[0].y);
}

extern "C" __global__ void forward(
    const float4 *image, float *sinogram, const float4 *rays, const float2 *trig,
    int rows, int columns, int views, int bins, float center, float fan
) {
    if (thread() >= views * bins) return;
    float4 ray = rays[thread()];
    bool flat = ray.w != 0.0f;
    int lines = flat ? columns : rows, length = flat ? rows : columns, pitch = 2 * pitch_of(columns);
    const float4 *cells = origin_of(image, rows, columns);
    Lanes total = {};
    for (int line = 0; line < lines; line++, cells += flat ? 2 : pitch)
        add_hat<2>(total, cells, flat ? pitch : 2, length, crossing(ray, line, lines), 1.0f, 1.0f);
    put(sinogram, views * bins, total, ray.z);
}

extern "C" __global__ void back(
    const float4 *sinogram, float *image, const float4 *rays, const float2 *trig,
    int rows, int columns, int views, int bins, float center, float fan
) {
    if (thread() >= rows * columns) return;
    float x = thread() % columns - 0.5f * (columns - 1), y = 0.5f * (rows - 1) - thread() / columns;
    const float4 *line = origin_of(sinogram, views, bins);
    Lanes total = {};
    for (int view = 0; view < views; view++, line += 2 * pitch_of(bins)) {
        float zoom, position = shadow_of(x, y, trig[view], fan, zoom) + center;
        add_hat<2>(total, line, 2, bins, position, zoom, zoom);
    }
    put(image, rows * columns, total, pixel_width(trig));
}

extern "C" __global__ void forward_t(
    const float4 *sinogram, float *image, const float4 *rays, const float2 *trig,
    int rows, int columns, int views, int bins, float center, float fan
) {
    if (thread() >= rows * columns) return;
    int row = thread() / columns, column = thread() % columns;
    float x = column - 0.5f * (columns - 1), y = 0.5f * (rows - 1) - row, width = pixel_width(trig);
    const float4 *line = origin_of(sinogram, views, bins);
    Lanes total = {};
    for (int view = 0; view < views; view++, line += 2 * pitch_of(bins)) {
        float zoom, offset = shadow_of(x, y, trig[view], fan, zoom);
        // No ray further off than this passes within a pixel of (x, y).
        float reach = width * zoom * (1.0f + fabsf(offset) * fan)
            / fmaxf(1.0f - width * fan * zoom, 1e-6f);
        int last = last_to(offset + center + reach, bins);
        for (int bin = first_from(offset + center - reach, bins); bin <= last; bin++) {
            float4 ray = rays[view * bins + bin];
            float miss = ray.w != 0.0f ? crossing(ray, column, columns) - row
                                       : crossing(ray, row, rows) - column;
            add(total, ray.z * hat(miss), line + 2 * bin);
        }
    }
    put(image, rows * columns, total, 1.0f);
}

extern "C" __global__ void back_t(
    const float4 *image, float *sinogram, const float4 *rays, const float2 *trig,
    int rows, int columns, int views, int bins, float center, float fan
) {
    if (thread() >= views * bins) return;
    bool flat = rays[thread()].w != 0.0f;
    int lines = flat ? columns : rows, length = flat ? rows : columns, bin = thread() % bins;
    float2 view = trig[thread() / bins];
    // The pixels that feed this bin lie between the rays of its two neighbours. The ray of the
    // bin at offset t is the line (cos + t fan sin) x + (sin - t fan cos) y = t.
    float middle[2], slope[2], major[2];
    for (int side = 0; side < 2; side++) {
        float t = bin - center + (2 * side - 1);
        float a = view.x + t * fan * view.y, b = view.y - t * fan * view.x;
        major[side] = flat ? b : a;
        middle[side] = 0.5f * (length - 1) + (flat ? -t : t) / major[side];
        slope[side] = (flat ? a : b) / major[side];
    }
    bool bounded = major[0] * major[1] > 0.0f;
    const float4 *cells = origin_of(image, rows, columns);
    Lanes total = {};
    for (int line = 0; line < lines; line++) {
        float along = line - 0.5f * (lines - 1);
        float one = middle[0] + slope[0] * along, other = middle[1] + slope[1] * along;
        int last = bounded ? last_to(fmaxf(one, other), length) : length - 1;
        for (int i = bounded ? first_from(fminf(one, other), length) : 0; i <= last; i++) {
            int row = flat ? i : line, column = flat ? line : i;
            float x = column - 0.5f * (columns - 1), y = 0.5f * (rows - 1) - row;
            float zoom, position = shadow_of(x, y, view, fan, zoom) + center;
            add(total, zoom * hat(position - bin), cells + 2 * (row * pitch_of(columns) + column));
        }
    }
    put(sinogram, views * bins, total, pixel_width(trig));
}

// The CUDA kernels. Arrays are [cell][slice], and a thread makes one value of the output with
// the slice as its fastest index, so a warp reads and writes neighbouring words. Every kernel
// gathers: no atomics, no shared memory, and a sum whose order is the same in any batch.
//
// A ray is (middle, slope, length, flat): see rays.py. `trig` holds each view's cosine and sine
// in bins a pixel. `fan` is one over the source's distance from the axis in the same bins, or 0.

struct Cell { int major, minor, lane; long long index; };

__device__ inline bool locate(Cell &cell, int majors, int minors, int lanes) {
    cell.index = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    long long position = cell.index / lanes;
    cell.lane = (int)(cell.index % lanes);
    cell.major = (int)(position / minors);
    cell.minor = (int)(position % minors);
    return cell.major < majors;
}

__device__ inline float at(const float *array, int major, int minor, int minors, int lane, int lanes) {
    return array[((long long)major * minors + minor) * lanes + lane];
}

__device__ inline float hat(float distance) { return fmaxf(0.0f, 1.0f - fabsf(distance)); }

// The whole numbers from `low` to `high` that are also indices below `count`.
__device__ inline int first_from(float low, int count) {
    return (int)ceilf(fminf(fmaxf(low, 0.0f), (float)count));
}
__device__ inline int last_to(float high, int count) {
    return (int)floorf(fmaxf(fminf(high, count - 1.0f), -1.0f));
}

__device__ inline float crossing(const float *ray, int line, int lines) {
    return ray[0] + ray[1] * (line - 0.5f * (lines - 1));
}

// A pixel's centre on the detector, in bins from the axis, and its magnification.
__device__ inline float shadow_of(float x, float y, const float *trig, float fan, float &zoom) {
    zoom = 1.0f / (1.0f + fan * (y * trig[0] - x * trig[1]));
    return (x * trig[0] + y * trig[1]) * zoom;
}

extern "C" __global__ void forward(
    const float *image, float *sinogram, const float *rays, const float *trig,
    int rows, int columns, int views, int bins, int lanes, float center, float fan
) {
    Cell cell;
    if (!locate(cell, views, bins, lanes)) return;
    const float *ray = rays + 4 * ((long long)cell.major * bins + cell.minor);
    bool flat = ray[3] != 0.0f;
    int lines = flat ? columns : rows, length = flat ? rows : columns;
    float total = 0.0f;
    for (int line = 0; line < lines; line++) {
        float position = crossing(ray, line, lines);
        for (int i = first_from(floorf(position), length); i <= last_to(position + 1.0f, length); i++)
            total += hat(position - i)
                * at(image, flat ? i : line, flat ? line : i, columns, cell.lane, lanes);
    }
    sinogram[cell.index] = total * ray[2];
}

extern "C" __global__ void back(
    const float *sinogram, float *image, const float *rays, const float *trig,
    int rows, int columns, int views, int bins, int lanes, float center, float fan
) {
    Cell cell;
    if (!locate(cell, rows, columns, lanes)) return;
    float x = cell.minor - 0.5f * (columns - 1), y = 0.5f * (rows - 1) - cell.major;
    float total = 0.0f, zoom;
    for (int view = 0; view < views; view++) {
        float position = shadow_of(x, y, trig + 2 * view, fan, zoom) + center;
        for (int bin = first_from(floorf(position), bins); bin <= last_to(position + 1.0f, bins); bin++)
            total += zoom * hat(position - bin) * at(sinogram, view, bin, bins, cell.lane, lanes);
    }
    image[cell.index] = total * sqrtf(trig[0] * trig[0] + trig[1] * trig[1]);
}

extern "C" __global__ void forward_t(
    const float *sinogram, float *image, const float *rays, const float *trig,
    int rows, int columns, int views, int bins, int lanes, float center, float fan
) {
    Cell cell;
    if (!locate(cell, rows, columns, lanes)) return;
    float x = cell.minor - 0.5f * (columns - 1), y = 0.5f * (rows - 1) - cell.major;
    float width = sqrtf(trig[0] * trig[0] + trig[1] * trig[1]), total = 0.0f, zoom;
    for (int view = 0; view < views; view++) {
        float offset = shadow_of(x, y, trig + 2 * view, fan, zoom);
        // No ray further off than this passes within a pixel of (x, y).
        float reach = width * zoom * (1.0f + fabsf(offset) * fan)
            / fmaxf(1.0f - width * fan * zoom, 1e-6f);
        int last = last_to(offset + center + reach, bins);
        for (int bin = first_from(offset + center - reach, bins); bin <= last; bin++) {
            const float *ray = rays + 4 * ((long long)view * bins + bin);
            float miss = ray[3] != 0.0f ? crossing(ray, cell.minor, columns) - cell.major
                                        : crossing(ray, cell.major, rows) - cell.minor;
            total += ray[2] * hat(miss) * at(sinogram, view, bin, bins, cell.lane, lanes);
        }
    }
    image[cell.index] = total;
}

extern "C" __global__ void back_t(
    const float *image, float *sinogram, const float *rays, const float *trig,
    int rows, int columns, int views, int bins, int lanes, float center, float fan
) {
    Cell cell;
    if (!locate(cell, views, bins, lanes)) return;
    bool flat = rays[4 * ((long long)cell.major * bins + cell.minor) + 3] != 0.0f;
    int lines = flat ? columns : rows, length = flat ? rows : columns;
    const float *own = trig + 2 * cell.major;
    // The pixels that feed this bin lie between the rays of its two neighbours. The ray of the
    // bin at offset t is the line (cos + t fan sin) x + (sin - t fan cos) y = t.
    float middle[2], slope[2], major[2];
    for (int side = 0; side < 2; side++) {
        float t = cell.minor - center + (2 * side - 1);
        float a = own[0] + t * fan * own[1], b = own[1] - t * fan * own[0];
        major[side] = flat ? b : a;
        middle[side] = 0.5f * (length - 1) + (flat ? -t : t) / major[side];
        slope[side] = (flat ? a : b) / major[side];
    }
    bool bounded = major[0] * major[1] > 0.0f;
    float total = 0.0f, zoom;
    for (int line = 0; line < lines; line++) {
        float along = line - 0.5f * (lines - 1);
        float one = middle[0] + slope[0] * along, other = middle[1] + slope[1] * along;
        int last = bounded ? last_to(fmaxf(one, other), length) : length - 1;
        for (int i = bounded ? first_from(fminf(one, other), length) : 0; i <= last; i++) {
            int row = flat ? i : line, column = flat ? line : i;
            float x = column - 0.5f * (columns - 1), y = 0.5f * (rows - 1) - row;
            float position = shadow_of(x, y, own, fan, zoom) + center;
            total += zoom * hat(position - cell.minor)
                * at(image, row, column, columns, cell.lane, lanes);
        }
    }
    sinogram[cell.index] = total * sqrtf(trig[0] * trig[0] + trig[1] * trig[1]);
}

// partial[row][part] = the sum over every parts-th i from part on of rows[row][i] * vector[i].
extern "C" __global__ void partial_dots(
    const float *rows, const float *vector, double *partial, int count, long long length, int parts
) {
    Cell cell;
    if (!locate(cell, count, parts, 1)) return;
    double total = 0.0;
    for (long long i = cell.minor; i < length; i += parts)
        total += (double)rows[cell.major * length + i] * vector[i];
    partial[cell.index] = total;
}

extern "C" __global__ void accumulate(
    float *total, const float *weights, const float *rows, int count, long long length
) {
    long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= length) return;
    float sum = 0.0f;
    for (int row = 0; row < count; row++) sum += weights[row] * rows[row * length + i];
    total[i] += sum;
}

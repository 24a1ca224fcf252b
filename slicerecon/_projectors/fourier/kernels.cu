// The Fourier pair of plan.py, around cuFFT's transforms. blockIdx.y picks the slice. Every kernel
// gathers, the transposed ones from tables that are made once, so none needs atomics.
//
// A view is (step down the rows, step along them, shift) in 2^-32 cycles, which wrap by themselves.

#define TAPS_Y 5
#define TAPS_X 6
// The window is [tap][piece] of (value, rise), first for y and then for x.
#define PIECES 32

__device__ inline int thread() { return blockIdx.x * blockDim.x + threadIdx.x; }

__device__ inline int wrapped(int index, int length) {
    return index < 0 ? index + length : index >= length ? index - length : index;
}

__device__ inline float2 conjugate(float2 a) { return make_float2(a.x, -a.y); }

__device__ inline float2 times(float2 a, float2 b) {
    return make_float2(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x);
}

__device__ inline void add(float2 &total, float weight, float2 value) {
    total.x += weight * value.x;
    total.y += weight * value.y;
}

// The first of the cells that a point meets on one axis, and how far it is past their middle.
__device__ inline int locate(unsigned cycles, int length, int taps, float &rest) {
    unsigned long long place = (unsigned long long)cycles * length
        + ((unsigned long long)(2 * length + 2 - taps) << 31);
    rest = ((unsigned)place >> 8) * (1.0f / (1 << 24));
    return (int)(place >> 32) % length;
}

__device__ inline float weight_of(const float2 *window, int tap, float rest) {
    float place = rest * PIECES, below = floorf(place);
    float2 piece = window[tap * PIECES + (int)below];
    return piece.x + (place - below) * piece.y;
}

__device__ inline const float2 *along_x(const float2 *window) { return window + TAPS_Y * PIECES; }

// What a view's term k is multiplied by.
__device__ inline float2 response(unsigned shift, float blur, float gain, int k) {
    float sine, cosine, turns = k * blur;
    sincospif(turns, &sine, &cosine);
    float sinc = k ? sine / (3.14159265f * turns) : 1.0f, size = gain * sinc * sinc;
    sincospif((int)(k * shift) * (-1.0f / 2147483648.0f), &sine, &cosine);
    return make_float2(size * cosine, size * sine);
}

// Scales the rows and columns of each slice, and pads them with the pixel (top, left) at the origin.
extern "C" __global__ void pad(
    const long long *slices, float *padded, const float *row_factors, const float *column_factors,
    int rows, int columns, int height, int width, int top, int left
) {
    if (thread() >= height * width) return;
    int row = wrapped(thread() / width + top, height), column = wrapped(thread() % width + left, width);
    const float *slice = (const float *)slices[blockIdx.y];
    padded[(long long)blockIdx.y * height * width + thread()] = row < rows && column < columns
        ? slice[row * columns + column] * row_factors[row] * column_factors[column] : 0.0f;
}

// The transpose of `pad`.
extern "C" __global__ void crop(
    const float *padded, float *slices, const float *row_factors, const float *column_factors,
    int rows, int columns, int height, int width, int top, int left
) {
    if (thread() >= rows * columns) return;
    int row = thread() / columns, column = thread() % columns;
    int cell = wrapped(row - top, height) * width + wrapped(column - left, width);
    slices[(long long)blockIdx.y * rows * columns + thread()]
        = padded[(long long)blockIdx.y * height * width + cell] * row_factors[row] * column_factors[column];
}

// From half of an image's spectrum to half of each view's. Terms past the half fold back.
extern "C" __global__ void gather(
    const float2 *spectra, float2 *views, const unsigned *steps, const float *blurs,
    const float *gains, const float2 *window, int height, int width, int count, int period, int terms
) {
    int half = period / 2 + 1, pitch = width / 2 + 1, view = thread() / half, j = thread() % half;
    if (view >= count) return;
    const float2 *spectrum = spectra + (long long)blockIdx.y * height * pitch;
    const unsigned *step = steps + 3 * view;
    float2 total = make_float2(0.0f, 0.0f);
    for (int folded = 0; folded < 2; folded++) {
        int k = folded && j ? period - j : j;
        if (k >= terms) continue;
        float rest_y, rest_x, weights[TAPS_X];
        int top = locate(k * step[0], height, TAPS_Y, rest_y);
        int left = locate(k * step[1], width, TAPS_X, rest_x);
#pragma unroll
        for (int x = 0; x < TAPS_X; x++) weights[x] = weight_of(along_x(window), x, rest_x);
        float2 term = make_float2(0.0f, 0.0f);
        for (int y = 0; y < TAPS_Y; y++) {
            int row = wrapped(top + y, height), mirrored = wrapped(-row, height);
            float weight = weight_of(window, y, rest_y);
#pragma unroll
            for (int x = 0; x < TAPS_X; x++) {
                int column = wrapped(left + x, width);
                add(term, weight * weights[x], column < pitch ? spectrum[row * pitch + column]
                    : conjugate(spectrum[mirrored * pitch + width - column]));
            }
        }
        term = times(term, response(step[2], blurs[view], gains[k], k));
        add(total, 1.0f, folded ? conjugate(term) : term);
    }
    views[(long long)blockIdx.y * count * half + thread()] = total;
}

// For each point, numbered view * terms + k: its first cell, and its two rests.
extern "C" __global__ void locate_points(
    const unsigned *steps, int *cells, float2 *rests, int height, int width, int count, int terms
) {
    int view = thread() / terms, k = thread() % terms;
    if (view >= count) return;
    float2 rest;
    int top = locate(k * steps[3 * view], height, TAPS_Y, rest.y);
    cells[thread()] = top * width + locate(k * steps[3 * view + 1], width, TAPS_X, rest.x);
    rests[thread()] = rest;
}

// ---- The transpose of `gather`, as a sparse matrix. Slices lie side by side, in lanes. ----

// A cell takes the points around it, and the conjugates of those around its mirror. An entry is
// (point, weight's bits), and a negative point is ~point, conjugated. Unless it `fills`, this only
// counts each cell's entries, into `edges`.
extern "C" __global__ void list_entries(
    const int *starts, const int *order, const float2 *rests, const float2 *window,
    long long *edges, int2 *entries, int height, int width, int fills
) {
    int pitch = width / 2 + 1, row = thread() / pitch, column = thread() % pitch;
    if (row >= height) return;
    long long place = fills ? edges[thread()] : 0;
    for (int sign = 1; sign >= -1; sign -= 2) {
        for (int y = 0; y < TAPS_Y; y++) {
            const int *line = starts + wrapped(wrapped(sign * row, height) - y, height) * width;
            for (int x = 0; x < TAPS_X; x++) {
                const int *run = line + wrapped(wrapped(sign * column, width) - x, width);
                for (int rank = run[0]; fills && rank < run[1]; rank++) {
                    int point = order[rank];
                    float2 rest = rests[point];
                    float weight = weight_of(window, y, rest.y) * weight_of(along_x(window), x, rest.x);
                    entries[place + rank - run[0]] = make_int2(sign > 0 ? point : ~point, __float_as_int(weight));
                }
                place += run[1] - run[0];
            }
        }
    }
    if (!fills) edges[thread() + 1] = place;
}

// A block of 256 threads transposes a tile of so many places and slices.
#define TILE_PLACES 32
#define TILE_SLICES 16

// From the views' spectra to each point's value, as [point][lane]. A slice has its own gains if
// their `pitch` is not 0.
extern "C" __global__ void to_lanes(
    const float2 *views, float2 *values, const unsigned *steps, const float *blurs, const float *gains,
    int pitch, int count, int period, int terms, int slices, int lanes
) {
    __shared__ float2 tile[TILE_SLICES][TILE_PLACES + 1];
    int first = TILE_PLACES * blockIdx.x, top = TILE_SLICES * blockIdx.y, half = period / 2 + 1;
    int place = threadIdx.x % TILE_PLACES, view = (first + place) / terms, k = (first + place) % terms;
    if (view < count) {
        float2 factor = conjugate(response(steps[3 * view + 2], blurs[view], 1.0f, k));
        for (int line = threadIdx.x / TILE_PLACES; line < TILE_SLICES; line += 256 / TILE_PLACES) {
            float2 value = make_float2(0.0f, 0.0f);
            if (top + line < slices) {
                const float2 *spectrum = views + ((long long)(top + line) * count + view) * half;
                float2 term = k < half ? spectrum[k] : conjugate(spectrum[period - k]);
                add(value, gains[(top + line) * pitch + k], times(term, factor));
            }
            tile[line][place] = value;
        }
    }
    __syncthreads();
    int line = threadIdx.x % TILE_SLICES;
    for (place = threadIdx.x / TILE_SLICES; place < TILE_PLACES; place += 256 / TILE_SLICES)
        if (first + place < count * terms && top + line < lanes)
            values[(long long)(first + place) * lanes + top + line] = tile[line][place];
}

// Each thread sums one row of the matrix for two slices, in the order of its entries.
extern "C" __global__ void spread(
    const float4 *in, float4 *out, const long long *starts, const int2 *entries, const int *targets,
    int rows, int pairs
) {
    long long index = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    int row = (int)(index / pairs), pair = (int)(index % pairs);
    if (row >= rows) return;
    const int2 *own = entries + starts[row];
    int length = (int)(starts[row + 1] - starts[row]);
    float4 total = make_float4(0.0f, 0.0f, 0.0f, 0.0f);
#pragma unroll 4
    for (int k = 0; k < length; k++) {
        int2 entry = own[k];
        float real = __int_as_float(entry.y), imaginary = entry.x < 0 ? -real : real;
        float4 value = in[(long long)pairs * (entry.x < 0 ? ~entry.x : entry.x) + pair];
        total.x += real * value.x, total.y += imaginary * value.y;
        total.z += real * value.z, total.w += imaginary * value.w;
    }
    out[(long long)pairs * targets[row] + pair] = total;
}

// From [cell][lane] to [slice][cell].
extern "C" __global__ void from_lanes(const float2 *values, float2 *spectra, int cells, int slices, int lanes) {
    __shared__ float2 tile[TILE_SLICES][TILE_PLACES + 1];
    int first = TILE_PLACES * blockIdx.x, top = TILE_SLICES * blockIdx.y, line = threadIdx.x % TILE_SLICES;
    for (int place = threadIdx.x / TILE_SLICES; place < TILE_PLACES; place += 256 / TILE_SLICES)
        if (first + place < cells && top + line < slices)
            tile[line][place] = values[(long long)(first + place) * lanes + top + line];
    __syncthreads();
    int place = threadIdx.x % TILE_PLACES;
    for (line = threadIdx.x / TILE_PLACES; line < TILE_SLICES; line += 256 / TILE_PLACES)
        if (first + place < cells && top + line < slices)
            spectra[(long long)(top + line) * cells + first + place] = tile[line][place];
}

// ---- A fan's rays, from a dense parallel beam: see fan.py. Angles are in 2^-32 of its steps. ----

// Catmull and Rom's weight for one of the four steps round a ray.
__device__ inline float share_of(long long angle, int tap) {
    float t = ((unsigned)angle >> 8) * (1.0f / (1 << 24)), s = 1.0f - t;
    float before = -0.5f * t * s * s, after = -0.5f * s * t * t;
    return tap == 0 ? before : tap == 1 ? s - 2 * before + after : tap == 2 ? t - 2 * after + before : after;
}

extern "C" __global__ void pick(
    const long long *slices, float *fans, const long long *angles, const long long *tilts,
    const int *rows, const int *columns, const float *weights, const float *slants,
    int views, int bins, int width, int half_turn
) {
    int view = thread() / bins, bin = thread() % bins;
    if (view >= views) return;
    const float *dense = (const float *)slices[blockIdx.y];
    long long angle = angles[view] - tilts[bin];
    float total = 0.0f;
    for (int tap = 0; tap < 4; tap++) {
        int step = wrapped(wrapped((int)(angle >> 32), 2 * half_turn) + tap, 2 * half_turn);
        int ray = step / half_turn * bins + bin;
        const float *cells = dense + rows[step] * width + columns[ray];
        for (int column = 0; column < 4; column++)
            total += share_of(angle, tap) * weights[4 * ray + column] * cells[column];
    }
    fans[(long long)blockIdx.y * views * bins + thread()] = total * slants[bin];
}

// The transpose of `pick`. `steps` has each row's step. `reaching` has the bins that reach each side
// and column, as (first, end). `order` sorts the views, and `starts` finds a step's in it.
extern "C" __global__ void deposit(
    const long long *slices, float *denses, const long long *angles, const long long *tilts,
    const int *steps, const int *columns, const float *weights, const float *slants,
    const int *reaching, const int *order, const int *starts,
    int count, int bins, int width, int half_turn
) {
    int row = thread() / width, column = thread() % width, turn = 2 * half_turn;
    if (row >= count) return;
    const float *fan = (const float *)slices[blockIdx.y];
    float total = 0.0f;
    for (int side = 0; side < 2; side++) {
        int step = steps[row] + side * half_turn;
        const int *reach = reaching + 2 * (side * width + column);
        for (int bin = reach[0]; bin < reach[1]; bin++) {
            int ray = side * bins + bin, lowest = step - 3 + (int)(tilts[bin] >> 32);
            float part = 0.0f;
            for (int near = lowest; near <= lowest + 4; near++) {
                const int *run = starts + wrapped(near, turn);
                for (int rank = run[0]; rank < run[1]; rank++) {
                    long long angle = angles[order[rank]] - tilts[bin];
                    int tap = wrapped(step - wrapped((int)(angle >> 32), turn), turn);
                    if (tap < 4) part += share_of(angle, tap) * fan[order[rank] * bins + bin];
                }
            }
            total += part * slants[bin] * weights[4 * ray + column - columns[ray]];
        }
    }
    denses[(long long)blockIdx.y * count * width + thread()] = total;
}

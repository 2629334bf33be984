// The pretrained upsampler's guide: the image's statistics, the network, and its mean over each cell.
// Here and in the files that follow, a program is a type. Its fields are the block's shared memory.

#define UNROLL _Pragma("unroll")

constexpr int UNITS = 16, PARAMETERS = 138;
constexpr i64 ONE = 1ll << 40;

// The two pixels that a sample lies between, and the share of the second. If that is 0, they are the same.
struct Tap {
  int first, second;
  float share;
};

DEVICE i64 place_of(const Places& places, int sample) { return min(max(places.first + sample * places.step, 0ll), (places.among - 1) * ONE); }

DEVICE Tap tap(const Places& places, int sample) {
  const i64 place = place_of(places, sample);
  const int first = int(place >> 40), rest = int(place >> 16) & 0xffffff;
  return {first, first + (rest > 0), float(min(rest, 0xfffffc)) * 0x1p-24f};
}

// With a share under 1, not even rounding takes this outside the two.
DEVICE float mix(float first, float second, float share) { return fmaf(share, second - first, first); }

// `value` of the four pixels around a sample, interpolated.
template <class Value>
DEVICE float interpolated(Tap down, Tap across, Value value) {
  const float above = mix(value(down.first, across.first), value(down.first, across.second), across.share);
  return mix(above, mix(value(down.second, across.first), value(down.second, across.second), across.share), down.share);
}

DEVICE float pixel_of(const View& image, Pixel p) { return image.kind == U8 ? float(read_pixel<unsigned char>(image, p, 0)) : load(image, p); }
DEVICE float cleaned(float value) { return isfinite(value) ? value : 0.0f; }

// A colour's mean, and one over its deviation.
struct Standard {
  float mean, scale;
};

DEVICE Standard standard(const Arguments& a, i64 n, int colour) {
  if (!a.standards.data) return {a.statistics[colour][0], a.statistics[colour][1]};
  return {load_plane(a.standards, {n, colour, 0, 0}), load_plane(a.standards, {n, colour, 0, 1})};
}

// The standardised image at a pixel of the guide.
DEVICE void colours_at(const Arguments& a, i64 n, int y, int x, float (&colours)[3]) {
  const Tap down = tap(a.guide_in_image[0], y), across = tap(a.guide_in_image[1], x);
  UNROLL for (int c = 0; c < 3; ++c) {
    const Standard own = standard(a, n, c);
    colours[c] = (interpolated(down, across, [&](int y, int x) { return cleaned(pixel_of(a.guide, {n, c, y, x})); }) - own.mean) * own.scale;
  }
}

// The parameters, which every program has.
struct alignas(16) Network {
  float parameters[PARAMETERS];

  enum { TO_UNITS = 0, UNIT_BIASES = 48, TO_FEATURES = 64, FEATURE_BIASES = 128, LOG_EPS = 132, GAIN = 136, SMOOTHING = 137 };

  DEVICE float eps(int j) const {
    const float log = parameters[LOG_EPS + j];
    return expf(log < LEAST_LOG_EPS ? LEAST_LOG_EPS : log > MOST_LOG_EPS ? MOST_LOG_EPS : log);
  }

  DEVICE float unit(int index, const float (&colours)[3]) const {
    float sum = parameters[UNIT_BIASES + index];
    UNROLL for (int c = 0; c < 3; ++c) sum = fmaf(parameters[TO_UNITS + 3 * index + c], colours[c], sum);
    return sum < 0.0f ? 0.0f : sum;
  }

  // Fills in the guide, and returns what has scaled it to limit its length.
  DEVICE float features(const float (&colours)[3], float (&sums)[G]) const {
    UNROLL for (int j = 0; j < G; ++j) sums[j] = parameters[FEATURE_BIASES + j] + (j < 3 ? CONTRAST * colours[j % 3] : 0.0f);
    UNROLL for (int index = 0; index < UNITS; ++index) {
      const float value = unit(index, colours);
      UNROLL for (int j = 0; j < G; ++j) sums[j] = fmaf(parameters[TO_FEATURES + UNITS * j + index], value, sums[j]);
    }
    float square = SOFT_LIMIT;
    UNROLL for (int j = 0; j < G; ++j) square = fmaf(sums[j], sums[j], square);
    const float scale = 1.0f / sqrtf(square);
    UNROLL for (int j = 0; j < G; ++j) sums[j] *= scale;
    return scale;
  }
};

// A band's sum of one colour, and that of its squares. Both are about the colour's first pixel.
struct Moments : Network {
  f64 sums[2][THREADS];

  DEVICE void run(const Arguments& a, i64 index) {
    const Tile tile(a.tiling, index, a.guide_in_image[0].among, a.guide_in_image[1].among);
    const f64 first = cleaned(pixel_of(a.guide, tile.at(0, 0)));
    f64 sum = 0.0, squares = 0.0;
    REPEAT(int y = tile.top, y < tile.bottom, ++y) {
      REPEAT(int x = threadIdx.x, within(x, tile.right), x += THREADS) {
        const f64 gap = cleaned(pixel_of(a.guide, tile.at(y, x))) - first;
        sum += gap, squares += gap * gap;
      }
    }
    sums[0][threadIdx.x] = sum, sums[1][threadIdx.x] = squares;
    __syncthreads();
    if (!within(threadIdx.x, 2)) return;
    f64 total = 0.0;
    UNROLL for (int k = 0; k < THREADS; ++k) total += sums[threadIdx.x][k];
    store_plane(a.partial, tile.at(tile.band, threadIdx.x), 0, total);
  }
};

// From those to a `Standard`. A thread takes one colour of one sample.
struct Standards : Network {
  DEVICE void run(const Arguments& a, i64 index) {
    const i64 plane = index * THREADS + threadIdx.x, n = plane / 3, c = plane % 3;
    if (!within(n, a.samples)) return;
    f64 sum = 0.0, squares = 0.0;
    REPEAT(int band = 0, band < a.parts, ++band) sum += load_plane<f64>(a.partial, {n, c, band, 0}), squares += load_plane<f64>(a.partial, {n, c, band, 1});
    const f64 share = 1.0 / (f64(a.guide_in_image[0].among) * a.guide_in_image[1].among), gap = sum * share;
    store_plane(a.standards, {n, c, 0, 0}, 0, float(cleaned(pixel_of(a.guide, {n, c, 0, 0})) + gap));
    store_plane(a.standards, {n, c, 0, 1}, 0, float(1.0 / sqrt(max(squares * share - gap * gap, 0.0) + LEAST_VARIANCE)));
  }
};

// The guide's mean over some cells of a row, and its pixels if they are kept. A thread walks down a column.
struct Means : Network {
  float sums[G][THREADS];

  DEVICE void run(const Arguments& a, i64 index) {
    const Places &down = a.guide_in_cells[0], &across = a.guide_in_cells[1];
    const Tile tile(a.tiling, index, down.among, across.among);
    const int high = down.count / down.among, wide = across.count / across.among, lanes = min(wide, THREADS);
    const int cell = tile.left + threadIdx.x / lanes, lane = threadIdx.x % lanes;
    float own[G] = {};
    REPEAT(int k = 0, cell < tile.right && k < high * ((wide - lane + lanes - 1) / lanes), ++k) {
      const int y = tile.top * high + k % high, x = cell * wide + lane + k / high * lanes;
      float colours[3], values[G];
      colours_at(a, tile.n, y, x, colours);
      features(colours, values);
      UNROLL for (int j = 0; j < G; ++j) {
        own[j] += values[j];
        if (a.pixels.data) store_plane(a.pixels, {tile.n, j, y, x}, 0, values[j]);
      }
    }
    UNROLL for (int j = 0; j < G; ++j) sums[j][threadIdx.x] = own[j];
    __syncthreads();
    if (!within(threadIdx.x, tile.right - tile.left)) return;
    float totals[G] = {};
    REPEAT(int k = 0, k < lanes, ++k) {
      UNROLL for (int j = 0; j < G; ++j) totals[j] += sums[j][threadIdx.x * lanes + k];
    }
    UNROLL for (int j = 0; j < G; ++j) store_plane(a.low, {tile.n, j, tile.top, tile.left + int(threadIdx.x)}, 0, totals[j] / (float(high) * wide));
  }
};

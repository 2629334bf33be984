// The rest of the pretrained upsampler's backward pass: the gradients of the parameters and of the image.

// The parameters' gradients. Then for each colour, the sum of its standardised pixels' gradients, and of those times the pixels.
constexpr int SUMS = PARAMETERS + 6;

// A thread takes one column of the guide, and leaves the gradient of the standardised colours in `pixels`.
struct ToGuide : Network {
  // Each sum is that of one row of this table times another. Its rows start in different banks.
  enum { ONES = 0, COLOURS = 1, TO_COLOURS = 4, UNIT_VALUES = 7, TO_UNIT_VALUES = 23, TO_SUMS = 39, OF_THE_FIT = 43, FACTORS = 49 };
  float factors[FACTORS][THREADS + 1];

  DEVICE float row_sum(int sum) const {
    int first = ONES, second = OF_THE_FIT + sum - LOG_EPS;
    if (sum < UNIT_BIASES) first = COLOURS + sum % 3, second = TO_UNIT_VALUES + sum / 3;
    else if (sum < TO_FEATURES) second = TO_UNIT_VALUES + sum - UNIT_BIASES;
    else if (sum < FEATURE_BIASES) first = UNIT_VALUES + sum % UNITS, second = TO_SUMS + (sum - TO_FEATURES) / UNITS;
    else if (sum < LOG_EPS) second = TO_SUMS + sum - FEATURE_BIASES;
    else if (sum >= PARAMETERS) first = sum % 2 ? COLOURS + (sum - PARAMETERS) / 2 : ONES, second = TO_COLOURS + (sum - PARAMETERS) / 2;
    float total = 0.0f;
    UNROLL for (int k = 0; k < THREADS; ++k) total = fmaf(factors[first][k], factors[second][k], total);
    return total;
  }

  DEVICE void visit(const Arguments& a, i64 n, int y, int x) {
    const int high = a.guide_in_cells[0].count / a.guide_in_cells[0].among, wide = a.guide_in_cells[1].count / a.guide_in_cells[1].among;
    const auto share = [&](int k) { return load_plane(a.shares, {n, k, y / high, x / wide}) / (float(high) * wide); };
    const auto factor = [&](int row) -> float& { return factors[row][threadIdx.x]; };
    float colours[3], values[G], grads[G], to_colours[3], along = 0.0f;
    UNROLL for (int j = 0; j < G; ++j) values[j] = load_plane(a.pixels, {n, j, y, x}), grads[j] = share(TO_LOW + j);
    const Readers rows(a.output_in_guide[0], y), columns(a.output_in_guide[1], x);
    REPEAT(int c = 0, c < a.channels, ++c) {
      const Visit visit(a, {n, c, y, x}, rows, columns, values);
      UNROLL for (int j = 0; j < G; ++j) grads[j] += visit.taker == OFFSET ? visit.grad * visit.line[j] : 0.0f;
    }

    colours_at(a, n, y, x, colours);
    const float scale = features(colours, values);
    UNROLL for (int j = 0; j < G; ++j) along = fmaf(grads[j], values[j], along);
    UNROLL for (int j = 0; j < G; ++j) factor(TO_SUMS + j) = grads[j] = (grads[j] - along * values[j]) * scale;
    UNROLL for (int c = 0; c < 3; ++c) to_colours[c] = CONTRAST * grads[c];
    UNROLL for (int index = 0; index < UNITS; ++index) {
      const float value = factor(UNIT_VALUES + index) = unit(index, colours);
      float grad = 0.0f;
      UNROLL for (int j = 0; j < G; ++j) grad = fmaf(grads[j], parameters[TO_FEATURES + UNITS * j + index], grad);
      factor(TO_UNIT_VALUES + index) = grad = value > 0.0f ? grad : 0.0f;
      UNROLL for (int c = 0; c < 3; ++c) to_colours[c] = fmaf(grad, parameters[TO_UNITS + 3 * index + c], to_colours[c]);
    }
    UNROLL for (int c = 0; c < 3; ++c) {
      factor(COLOURS + c) = colours[c], factor(TO_COLOURS + c) = to_colours[c];
      store_plane(a.pixels, {n, c, y, x}, 0, to_colours[c]);
    }
    UNROLL for (int k = TO_EPS; k < SHARES; ++k) factor(OF_THE_FIT + k - TO_EPS) = share(k);
    factor(ONES) = 1.0f;
  }

  DEVICE void run(const Arguments& a, i64 index) {
    const Tile tile(a.tiling, index, a.guide_in_cells[0].count, a.guide_in_cells[1].count);
    const int thread = threadIdx.x;
    float first = 0.0f, second = 0.0f;
    UNROLL for (int row = 0; row < FACTORS; ++row) factors[row][thread] = 0.0f;
    REPEAT(int y = tile.top, y < tile.bottom, ++y) {
      if (within(tile.left + thread, tile.right)) visit(a, tile.n, y, tile.left + thread);
      __syncthreads();
      first += row_sum(thread);
      if (THREADS + thread < SUMS) second += row_sum(THREADS + thread);
      __syncthreads();
    }
    const int part = int(index % a.parts);
    store_plane(a.partial, {tile.n, 0, part, thread}, 0, first);
    if (within(THREADS + thread, SUMS)) store_plane(a.partial, {tile.n, 0, part, THREADS + thread}, 0, second);
  }
};

// A thread adds up one parameter's gradient, or one of a sample's 6 other sums.
struct Totals : Network {
  DEVICE void run(const Arguments& a, i64 index) {
    const i64 at = index * THREADS + threadIdx.x, n = at < PARAMETERS ? 0 : (at - PARAMETERS) / 6;
    if (!within(n, a.samples)) return;
    const int sum = int(at - 6 * n);
    f64 total = 0.0;
    REPEAT(i64 k = 0, k < (at < PARAMETERS ? a.samples : 1) * i64(a.parts), ++k) total += load_plane(a.partial, {n + k / a.parts, 0, int(k % a.parts), sum});
    if (sum >= LOG_EPS && sum < GAIN) total *= parameters[sum] >= LEAST_LOG_EPS && parameters[sum] <= MOST_LOG_EPS ? eps(sum - LOG_EPS) : 0.0f;
    if (sum >= PARAMETERS) store_plane(a.totals, {n, 0, 0, sum - PARAMETERS}, 0, float(total));
    else if (a.to_weights.data) store(a.to_weights, {0, 0, 0, sum}, 0, float(total));
  }
};

// A thread takes one column of the image. Every pixel also moves the image's own mean and deviation.
struct ToImage : Network {
  DEVICE void run(const Arguments& a, i64 index) {
    const Tile tile(a.tiling, index, a.guide_in_image[0].among, a.guide_in_image[1].among);
    const int x = tile.left + threadIdx.x;
    if (!within(x, tile.right)) return;
    const float share = a.standards.data ? 1.0f / (float(a.guide_in_image[0].among) * a.guide_in_image[1].among) : 0.0f;
    const Readers columns(a.guide_in_image[1], x);
    REPEAT(int y = tile.top, y < tile.bottom, ++y) {
      const Readers rows(a.guide_in_image[0], y);
      UNROLL for (int c = 0; c < 3; ++c) {
        const Standard own = standard(a, tile.n, c);
        const float pixel = pixel_of(a.guide, {tile.n, c, y, x});
        const float grad = gathered(a.guide_in_image, y, x, rows, columns, [&](int y, int x) { return load_plane(a.pixels, {tile.n, c, y, x}); });
        const float shift = load_plane(a.totals, {tile.n, 0, 0, 2 * c}), stretch = load_plane(a.totals, {tile.n, 0, 0, 2 * c + 1});
        store(a.to_guide, {tile.n, c, y, x}, 0, isfinite(pixel) ? own.scale * (grad - share * (shift + (pixel - own.mean) * own.scale * stretch)) : 0.0f);
      }
    }
  }
};

KERNEL void kernel(const Arguments a) {
  Program& program = block_shared<Program>();
  UNROLL for (int k = 0; k < 2; ++k) {
    const int at = threadIdx.x + k * THREADS;
    if (within(at, PARAMETERS)) program.parameters[at] = load(a.weights, {0, 0, 0, at});
  }
  FOR_EACH_TILE(index, a) {
    __syncthreads();
    program.run(a, index);
  }
}

// The rest of the pretrained upsampler's backward pass: the gradients of the guide, of the parameters and of the image.

// A pixel's share of one of its cell's sums.
DEVICE Quad share_of_cell(const Arguments& a, Pixel p, int map) {
  const int high = parts(a, 0), wide = parts(a, 1);
  Quad share{};
  add(share, quad(a.low, {p.n, 0, p.y / high, p.x / wide}, map), 1.0f / float(high * wide));
  return share;
}

// The gradient of a pixel of the guide, summed over the channels.
struct ToPixels : Plain {
  DEVICE void run(const Arguments& a, unsigned index) {
    const Item item = guide_item(a, index);
    if (!item.exists) return;
    const Tap down = tap(a.guide_in_cells[0], item.p.y), across = tap(a.guide_in_cells[1], item.p.x);
    const char *grads = address(a.planes, item.p, 0), *takers = address(a.spoiled, item.p, 0);
    const char* slopes = address(a.maps, {item.p.n, 0, down.first, across.first}, SLOPES);
    const i64 to_right = (across.second - across.first) * a.maps.column, to_below = (down.second - down.first) * a.maps.row;
    Quad sum = share_of_cell(a, item.p, TO_LOW);
    REPEAT(int c = 0, c < a.channels, (++c, grads += a.planes.channel, takers += a.spoiled.channel, slopes += a.maps.channel)) {
      const float grad = read<unsigned char>(takers) == OFFSET ? read<float>(grads) : 0.0f;
      UNROLL for (int k = 0; k < 4; ++k) {
        const float share = (k / 2 ? down.share : 1.0f - down.share) * (k % 2 ? across.share : 1.0f - across.share);
        add(sum, read<Quad>(slopes + k / 2 * to_below + k % 2 * to_right), grad * share);
      }
    }
    store_plane(a.pixels, item.p, TO_FEATURES, sum);
  }
};

// The adjoint of `Smooth`.
struct ToRaw : Filter {
  // The pixels' gradients, and those along the pixels. The gradients of the means, and the slopes.
  Table grads, to_means;
  float slopes[AREA];

  DEVICE void run(const Arguments& a, unsigned index) {
    const Area tile = tile_of(a, index);
    FOR_EACH_PLACE(at, 0) {
      const Pixel p = pixel(a, tile, at);
      const Quad own = quad(a.pixels, p, RAW), grad = quad(a.pixels, p, TO_FEATURES);
      raw.set(at, own, dot(own, own)), grads.set(at, grad, dot(own, grad));
    }
    __syncthreads();
    FOR_EACH_PLACE(at, 1) {
      if (!is_inside(at, 1)) continue;
      Quad mean, to_mean;
      float growth;
      const float slope = slopes[at] = fit(at, mean, growth), to_slope = grads.mean(at, to_mean);
      const float to_variance = growth * (to_slope - dot(to_mean, mean));
      add(to_mean, to_mean, -slope), add(to_mean, mean, -2.0f * to_variance);
      to_means.set(at, to_mean, to_variance);
    }
    __syncthreads();
    FOR_EACH_PLACE(at, 2) {
      if (!is_own(tile, at)) continue;
      Quad sum;
      const float to_square = to_means.mean(at, sum);
      float slope = 0.0f;
      UNROLL for (int k = 0; k < 9; ++k) slope += slopes[at + (k / 3 - 1) * WIDTH + k % 3 - 1];
      add(sum, raw.quads[at], 2.0f * to_square), add(sum, grads.quads[at], slope * (1.0f / 9.0f));
      store_plane(a.pixels, tile.at(tile.top + at / WIDTH - 2, tile.left + at % WIDTH - 2), TO_RAW, sum);
    }
  }
};

constexpr int SUMS = int(LEARNED);

// A tile's share of the parameters' gradients, in `partial`. It leaves the gradients of the colours in `pixels`.
struct ToNetwork : Network {
  // Each sum is that of one row of this table times another. Its rows start in different banks.
  enum { ONES = 0, INPUTS = 1, UNIT_VALUES = 4, TO_UNIT_VALUES = 20, TO_SUMS = 36, OF_THE_FIT = 40, FACTORS = 46 };
  float factors[FACTORS][THREADS + 1];

  DEVICE float row_sum(int sum) const {
    int first = ONES, second = OF_THE_FIT + sum - LOG_EPS;
    if (sum < UNIT_BIASES) first = INPUTS + sum % 3, second = TO_UNIT_VALUES + sum / 3;
    else if (sum < FROM_UNITS) second = TO_UNIT_VALUES + sum - UNIT_BIASES;
    else if (sum < FEATURE_BIASES) first = UNIT_VALUES + sum % UNITS, second = TO_SUMS + (sum - FROM_UNITS) / UNITS;
    else if (sum < LOG_EPS) second = TO_SUMS + sum - FEATURE_BIASES;
    float total = 0.0f;
    REPEAT(int start = 0, start < THREADS, start += 32) {
      UNROLL for (int k = 0; k < 32; ++k) total = fmaf(factors[first][start + k], factors[second][start + k], total);
    }
    return total;
  }

  DEVICE void visit(const Arguments& a, Pixel p) {
    const auto factor = [&](int row) -> float& { return factors[row][threadIdx.x]; };
    const Quad colours = quad(a.pixels, p, COLOURS), to_eps = share_of_cell(a, p, TO_EPS), to_others = share_of_cell(a, p, TO_GAIN_AND_SMOOTHING);
    Quad values, grads = quad(a.pixels, p, TO_RAW), to_colours{};
    const float scale = features(colours, values), along = dot(grads, values);
    UNROLL for (int j = 0; j < G; ++j) factor(TO_SUMS + j) = grads[j] = (grads[j] - along * values[j]) * scale, factor(OF_THE_FIT + j) = to_eps[j];
    UNROLL for (int c = 0; c < 3; ++c) to_colours[c] = parameters[CONTRAST] * grads[c], factor(INPUTS + c) = colours[c];
    UNROLL for (int index = 0; index < UNITS; ++index) {
      const float value = factor(UNIT_VALUES + index) = unit(index, colours);
      float grad = 0.0f;
      UNROLL for (int j = 0; j < G; ++j) grad = fmaf(grads[j], parameters[FROM_UNITS + UNITS * j + index], grad);
      factor(TO_UNIT_VALUES + index) = grad = value > 0.0f ? grad : 0.0f;
      UNROLL for (int c = 0; c < 3; ++c) to_colours[c] = fmaf(grad, parameters[TO_UNITS + 3 * index + c], to_colours[c]);
    }
    factor(OF_THE_FIT + G) = to_others[0], factor(OF_THE_FIT + G + 1) = to_others[1], factor(ONES) = 1.0f;
    store_plane(a.pixels, p, TO_FEATURES, to_colours);
  }

  DEVICE void run(const Arguments& a, unsigned index) {
    const int thread = threadIdx.x;
    float first = 0.0f, second = 0.0f;
    REPEAT(int turn = 0, turn * THREADS < a.tiling.width, ++turn) {
      const Item item = guide_item(a, index, turn);
      UNROLL for (int row = 0; row < FACTORS; ++row) factors[row][thread] = 0.0f;
      if (item.exists) visit(a, item.p);
      __syncthreads();
      first += row_sum(thread);
      if (THREADS + thread < SUMS) second += row_sum(THREADS + thread);
      __syncthreads();
    }
    store_plane(a.partial, {0, 0, int(index), thread}, 0, first);
    if (within(THREADS + thread, SUMS)) store_plane(a.partial, {0, 0, int(index), THREADS + thread}, 0, second);
  }
};

// A block adds up one parameter's gradient.
struct Totals : Parameters {
  f64 sums[THREADS];

  DEVICE void run(const Arguments& a, unsigned index) {
    const int sum = int(index);
    f64 own = 0.0;
    REPEAT(int part = threadIdx.x, sum < SUMS && within(part, a.parts), part += THREADS) own += load_plane(a.partial, {0, 0, part, sum});
    sums[threadIdx.x] = own;
    __syncthreads();
    if (!within(threadIdx.x, 1)) return;
    const bool is_log = sum >= LOG_EPS && sum < GAIN, is_free = parameters[sum] >= LEAST_LOG_EPS && parameters[sum] <= MOST_LOG_EPS;
    set(a.to_weights, {0, 0, 0, sum}, float(total(sums) * (!is_log ? 1.0f : is_free ? eps(sum - LOG_EPS) : 0.0f)));
  }
};

// A thread takes some rows of one column of a band. `totals` gets the tile's sum of the gradients, and of those times the values.
struct ToImage : Parameters {
  static constexpr int ROWS = 4;
  Readers readers[ROWS];
  alignas(16) float sums[2][THREADS];

  DEVICE void run(const Arguments& a, unsigned index) {
    const Places &down = a.guide_in_image[0], &across = a.guide_in_image[1];
    const Area tile(a.tiling, index, down.among, across.among);
    const int x = tile.left + threadIdx.x, band = int(tile.c);
    const Bands bands(a);
    const Quad own = standard(a, tile.n, band);
    const bool is_flat = a.standards.data && quad(a.standards, tile.at(0, 0), 1)[0] == 0.0f;
    Quad weights{};
    UNROLL for (int c = 0; c < 3; ++c) {
      const bool adds = band >= bands.shared ? band - bands.shared == c : bands.each == 0 || band / bands.each == c;
      weights[c] = adds && !is_flat ? bands.weight() * own[SCALE] : 0.0f;
    }
    // A pixel's part of a footprint, which is half a pixel more from its centre than that is wide.
    const auto reach = [](const Places& places) { return (max(places.step, ONE) + ONE) / 2; };
    const auto part = [&](const Readers& readers, int sample) {
      const float half = 0.5f * fmaxf(readers.step, 1.0f), centre = fmaf(float(sample - readers.begin), readers.step, readers.start);
      const float from = readers.least == 0.0f ? centre - half : fmaxf(centre - half, -0.5f);
      return (readers.most == 0.0f ? centre + half : fminf(centre + half, 0.5f)) - from;
    };
    if (within(threadIdx.x, ROWS)) readers[threadIdx.x] = {down, tile.top + int(threadIdx.x), reach(down)};
    __syncthreads();
    const Readers columns(across, x, reach(across));
    const float share = 1.0f / (fmaxf(float(down.step) * 0x1p-40f, 1.0f) * fmaxf(columns.step, 1.0f));
    float shift = 0.0f, stretch = 0.0f;
    REPEAT(int y = tile.top, within(x, tile.right) && y < tile.bottom, ++y) {
      const Readers rows = readers[y - tile.top];
      float grad = 0.0f;
      REPEAT(int row = rows.begin, row < rows.end, ++row) {
        const char* from = address(a.pixels, {tile.n, 0, row, columns.begin}, TO_FEATURES);
        float sum = 0.0f;
        REPEAT(int column = columns.begin, column < columns.end, (++column, from += sizeof(Quad))) sum = fmaf(part(columns, column), dot(weights, read<Quad>(from)), sum);
        grad = fmaf(part(rows, row) * share, sum, grad);
      }
      const float value = (value_at(a.guide, tile.at(y, x)) - own[MEAN]) * own[SCALE];
      const bool counts = fabsf(value) < parameters[DEVIATIONS];
      if (counts) shift += grad, stretch = fmaf(grad, value, stretch);
      set(a.to_guide, tile.at(y, x), counts ? grad : 0.0f);
    }
    sums[0][threadIdx.x] = shift, sums[1][threadIdx.x] = stretch;
    __syncthreads();
    if (within(threadIdx.x, 2)) store_plane(a.totals, tile.at(int(index % a.parts), threadIdx.x), 0, total(sums[threadIdx.x]));
  }
};

// The samples also move their band's mean and deviation. A block takes a band.
struct ToStandards : Plain {
  f64 sums[2][THREADS];

  // How many samples from number `k` on lie at its place. It is 0 unless that is the first there.
  static DEVICE int repeats(int k, int len) {
    const int place = sample_place(k, len);
    int count = 0;
    REPEAT(, (k == 0 || sample_place(k - 1, len) != place) && k + count < SIDE && sample_place(k + count, len) == place, ++count) {}
    return count;
  }

  DEVICE void run(const Arguments& a, unsigned index) {
    const Area tile(a.tiling, index, 1, 1);
    const int height = a.guide_in_image[0].among, width = a.guide_in_image[1].among;
    f64 own[2] = {};
    REPEAT(int part = threadIdx.x, within(part, a.parts), part += THREADS) {
      UNROLL for (int k = 0; k < 2; ++k) own[k] += load_plane(a.totals, tile.at(part, k));
    }
    sums[0][threadIdx.x] = own[0], sums[1][threadIdx.x] = own[1];
    __syncthreads();
    const Quad band = quad(a.standards, tile.at(0, 0), 0);
    own[0] = own[1] = 0.0;
    REPEAT(int k = 0, k < THREADS, ++k) own[0] += sums[0][k], own[1] += sums[1][k];
    const float count = quad(a.standards, tile.at(0, 0), 1)[0], shift = float(own[0]) / count, stretch = float(own[1]) / count;
    REPEAT(int at = threadIdx.x, count > 0.0f && at < SIDE * SIDE, at += THREADS) {
      const Pixel p = tile.at(sample_place(at / SIDE, height), sample_place(at % SIDE, width));
      const int times = repeats(at / SIDE, height) * repeats(at % SIDE, width);
      const float sample = value_at(a.guide, p);
      if (times == 0 || !(sample >= band[LOWEST] && sample <= band[HIGHEST])) continue;
      set(a.to_guide, p, value_at(a.to_guide, p) - float(times) * fmaf(stretch, (sample - band[MEAN]) * band[SCALE], shift));
    }
  }
};

template <class Any>
DEVICE void load_parameters(const Arguments& a, Any& program) {
  if constexpr (Any::HAS_PARAMETERS) {
    REPEAT(int at = threadIdx.x, within(at, int(PARAMETERS)), at += THREADS) program.parameters[at] = value_at(a.weights, {0, 0, 0, at});
  }
}

KERNEL void kernel(const Arguments a) {
  Program& program = block_shared<Program>();
  load_parameters(a, program);
  FOR_EACH_TILE(index, a) {
    __syncthreads();
    program.run(a, unsigned(index));
  }
}

// The pretrained upsampler's guide: the image's colours, the network, the guide's own filter, and its cell means.

constexpr int UNITS = 16;

// The pixels under a pixel of the guide, and their weights. Beyond the edge, that repeats.
struct Footprint {
  int first, last;
  float head, inner, tail;

  DEVICE Footprint(const Places& places, int sample) {
    const i64 width = max(places.step, ONE), from = places.first + sample * places.step + (ONE - width) / 2, to = from + width;
    first = clamped(int(from >> 40), places.among), last = clamped(int((to - 1) >> 40), places.among);
    const float rate = 1.0f / float(width);
    head = first == last ? 1.0f : float((first + 1) * ONE - from) * rate, inner = float(ONE) * rate, tail = float(to - last * ONE) * rate;
  }

  DEVICE float weight(int pixel) const { return pixel == first ? head : pixel == last ? tail : inner; }
};

// How the bands make the colours. Each colour takes one band in each round. The last may be of those that are left.
struct Bands {
  int count, each, shared;

  DEVICE Bands(const Arguments& a) : count(a.features), each(count / 3), shared(max(3 * each, 1)) {}
  DEVICE int rounds() const { return max(each, 1) + (count > shared); }
  DEVICE int band(int round, int colour) const { return round < max(each, 1) ? colour * each + round : shared + colour; }
  DEVICE float weight() const { return 1.0f / float(max(each, 1)); }
};

struct Network : Parameters {
  DEVICE float unit(int index, const Quad& colours) const {
    float sum = parameters[UNIT_BIASES + index];
    UNROLL for (int c = 0; c < 3; ++c) sum = fmaf(parameters[TO_UNITS + 3 * index + c], colours[c], sum);
    return fmaxf(sum, 0.0f);
  }

  // Fills in the raw guide, and returns what has scaled it to limit its length.
  DEVICE float features(const Quad& colours, Quad& sums) const {
    UNROLL for (int j = 0; j < G; ++j) sums[j] = parameters[FEATURE_BIASES + j] + (j < 3 ? parameters[CONTRAST] * colours[j] : 0.0f);
    UNROLL for (int index = 0; index < UNITS; ++index) {
      const float value = unit(index, colours);
      UNROLL for (int j = 0; j < G; ++j) sums[j] = fmaf(parameters[FROM_UNITS + UNITS * j + index], value, sums[j]);
    }
    const float scale = 1.0f / sqrtf(dot(sums, sums, parameters[SOFT_LIMIT]));
    UNROLL for (int j = 0; j < G; ++j) sums[j] *= scale;
    return scale;
  }
};

// A thread makes a pixel of the raw guide. For a backward pass it keeps the colours too.
struct Features : Network {
  DEVICE void run(const Arguments& a, unsigned index) {
    const Item item = guide_item(a, index);
    if (!item.exists) return;
    const Footprint down(a.guide_in_image[0], item.p.y), across(a.guide_in_image[1], item.p.x);
    const Bands bands(a);
    const float most = parameters[DEVIATIONS];
    Quad colours{}, raw;
    REPEAT(int round = 0, round < bands.rounds(), ++round) {
      int own[3];
      Quad standards[3], sums{};
      UNROLL for (int c = 0; c < 3; ++c) own[c] = min(bands.band(round, c), bands.count - 1), standards[c] = standard(a, item.p.n, own[c]);
      const auto take = [&](int c, float pixel, float weight) {
        const float value = fminf(fmaxf((pixel - standards[c][MEAN]) * standards[c][SCALE], -most), most);
        if (isfinite(pixel)) sums[c] = fmaf(weight, value, sums[c]);
      };
      REPEAT(int y = down.first, y <= down.last, ++y) {
        const float share = down.weight(y);
        const char* from = address(a.guide, {item.p.n, 0, y, across.first}, 0);
        REPEAT(int x = across.first, a.guide.kind == F32 && x <= across.last, (++x, from += a.guide.column)) {
          UNROLL for (int c = 0; c < 3; ++c) take(c, read<float>(from + own[c] * a.guide.channel), share * across.weight(x));
        }
        REPEAT(int x = across.first, a.guide.kind != F32 && x <= across.last, (++x, from += a.guide.column)) {
          UNROLL for (int c = 0; c < 3; ++c) take(c, load_at(a.guide.kind, from + own[c] * a.guide.channel), share * across.weight(x));
        }
      }
      UNROLL for (int c = 0; c < 3; ++c) colours[c] += bands.band(round, c) < bands.count ? sums[c] * bands.weight() : 0.0f;
    }
    features(colours, raw);
    store_plane(a.pixels, item.p, RAW, raw);
    if (a.grad.data) store_plane(a.pixels, item.p, COLOURS, colours);
  }
};

// A tile of the guide with a margin of 2, mirrored at the edges. Its width is that of a warp.
struct Filter : Parameters {
  static constexpr int WIDTH = 32, HEIGHT = 10, AREA = WIDTH * HEIGHT;

  // Four values, and one more.
  struct Table {
    Quad quads[AREA];
    float others[AREA];

    DEVICE void set(int at, const Quad& quad, float other) { quads[at] = quad, others[at] = other; }
    // The means of the 3×3 around a place.
    DEVICE float mean(int at, Quad& quad) const {
      float other = 0.0f;
      quad = {};
      UNROLL for (int k = 0; k < 9; ++k) {
        const int place = at + (k / 3 - 1) * WIDTH + k % 3 - 1;
        add(quad, quads[place], 1.0f / 9.0f), other = fmaf(others[place], 1.0f / 9.0f, other);
      }
      return other;
    }
  };
  Table raw;

  static DEVICE Area tile_of(const Arguments& a, unsigned index) { return {a.tiling, index, a.guide_in_cells[0].count, a.guide_in_cells[1].count}; }
  static DEVICE bool is_inside(int at, int margin) { return at % WIDTH >= margin && at % WIDTH < WIDTH - margin; }

  static DEVICE Pixel pixel(const Arguments& a, const Area& tile, int at) {
    const auto mirrored = [](int index, int len) { return clamped(index < 0 ? -1 - index : index >= len ? 2 * len - 1 - index : index, len); };
    return tile.at(mirrored(tile.top + at / WIDTH - 2, a.guide_in_cells[0].count), mirrored(tile.left + at % WIDTH - 2, a.guide_in_cells[1].count));
  }

  // Whether a place holds one of the tile's own pixels.
  static DEVICE bool is_own(const Area& tile, int at) { return within(at % WIDTH - 2, tile.right - tile.left) && within(at / WIDTH - 2, tile.bottom - tile.top); }

  // The guide's own fit around a place. It returns the slope, and how that grows with the variance.
  DEVICE float fit(int at, Quad& mean, float& growth) const {
    const float square = raw.mean(at, mean), variance = square - dot(mean, mean), share = 1.0f / (variance + parameters[GUIDE_EPS]);
    growth = parameters[GUIDE_EPS] * share * share;
    return variance * share;
  }
};

// For each place of a table that is `margin` rows from its ends.
#define FOR_EACH_PLACE(at, margin) REPEAT(int at = (margin) * WIDTH + threadIdx.x, at < AREA - (margin) * WIDTH, at += THREADS)

struct Smooth : Filter {
  Table fits;

  DEVICE void run(const Arguments& a, unsigned index) {
    const Area tile = tile_of(a, index);
    FOR_EACH_PLACE(at, 0) {
      const Quad own = quad(a.pixels, pixel(a, tile, at), RAW);
      raw.set(at, own, dot(own, own));
    }
    __syncthreads();
    FOR_EACH_PLACE(at, 1) {
      if (!is_inside(at, 1)) continue;
      Quad offsets;
      float growth;
      const float slope = fit(at, offsets, growth);
      add(offsets, offsets, -slope);
      fits.set(at, offsets, slope);
    }
    __syncthreads();
    FOR_EACH_PLACE(at, 2) {
      if (!is_own(tile, at)) continue;
      Quad features;
      const float slope = fits.mean(at, features);
      add(features, raw.quads[at], slope);
      store_plane(a.pixels, tile.at(tile.top + at / WIDTH - 2, tile.left + at % WIDTH - 2), FEATURES, features);
    }
  }
};

// The guide's mean over each cell. A power of two of `members` share a cell's pixels.
struct Means : Plain {
  Quad sums[THREADS];

  DEVICE void run(const Arguments& a, unsigned index) {
    const Item item = cell_item(a, index);
    const int high = parts(a, 0), wide = parts(a, 1);
    Quad sum{};
    REPEAT(int k = int(item.p.c), item.exists && k < high * wide, k += a.members) {
      add(sum, quad(a.pixels, {item.p.n, 0, item.p.y * high + k / wide, item.p.x * wide + k % wide}, FEATURES));
    }
    sums[threadIdx.x] = sum;
    __syncthreads();
    if (!item.exists || item.p.c > 0) return;
    Quad mean{};
    REPEAT(int k = 0, k < a.members, ++k) add(mean, sums[threadIdx.x + k], 1.0f / float(high * wide));
    store_plane(a.low, item.p, LOW, mean);
  }
};

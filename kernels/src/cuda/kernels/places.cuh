// What all kernels of the pretrained upsampler share: its parameters, and where samples and threads lie.
// Here and in the files that follow, a program is a type. Its fields are the block's shared memory.

#define UNROLL _Pragma("unroll")

constexpr i64 ONE = 1ll << 40;

// Four values that one instruction moves. The buffers between the kernels are made of these.
struct alignas(16) Quad {
  float values[4];
  DEVICE float& operator[](int j) { return values[j]; }
  DEVICE float operator[](int j) const { return values[j]; }
};

DEVICE Quad quad(const View& view, Pixel p, int map) { return load_plane<Quad>(view, p, map); }
DEVICE float dot(const Quad& a, const Quad& b, float start = 0.0f) {
  UNROLL for (int j = 0; j < 4; ++j) start = fmaf(a[j], b[j], start);
  return start;
}
DEVICE void add(Quad& sum, const Quad& term, float weight = 1.0f) {
  UNROLL for (int j = 0; j < 4; ++j) sum[j] = fmaf(term[j], weight, sum[j]);
}

// `load` and `store` for an address that is worked out once, and not once for each kind. An image may be of bytes.
DEVICE float load_at(Kind kind, const char* from) {
  if (kind == F32) return read<float>(from);
  if (kind == F64) return float(read<f64>(from));
  return kind == U8 ? float(read<unsigned char>(from)) : __uint_as_float(float_bits(kind, read<unsigned short>(from)));
}
DEVICE void store_at(Kind kind, char* to, float value) {
  if (kind == F32) write(to, value);
  else if (kind == F64) write(to, f64(value));
  else write(to, half_bits(kind, value));
}
DEVICE float value_at(const View& view, Pixel p) { return load_at(view.kind, address(view, p, 0)); }
DEVICE void set(const View& view, Pixel p, float value) { store_at(view.kind, address(view, p, 0), value); }

// The maps of `pixels` and of `low`. `TO_FEATURES` later holds the gradient of the colours.
enum { FEATURES, RAW, COLOURS, TO_FEATURES, TO_RAW };
enum { LOW, TO_LOW, TO_EPS, TO_GAIN_AND_SMOOTHING };

// What a program that needs no parameters is.
struct Plain {
  static constexpr bool HAS_PARAMETERS = false;
};

struct alignas(16) Parameters {
  static constexpr bool HAS_PARAMETERS = true;
  // As in cpu/enlarge/network.rs.
  enum { TO_UNITS = 0, UNIT_BIASES = 48, FROM_UNITS = 64, FEATURE_BIASES = 128, LOG_EPS = 132, GAIN = 136, SMOOTHING };
  enum { FENCE = int(LEARNED), DEVIATIONS, CONTRAST, SOFT_LIMIT, GUIDE_EPS, MASKED, GATE, FLAT, OWN_WEIGHT };
  float parameters[int(PARAMETERS)];

  DEVICE float eps(int j) const { return expf(fminf(fmaxf(parameters[LOG_EPS + j], LEAST_LOG_EPS), MOST_LOG_EPS)); }
};

DEVICE int clamped(int index, int len) { return max(min(index, len - 1), 0); }

// The two pixels that a sample lies between, and the share of the second. If that is 0, they are the same.
struct Tap {
  int first, second;
  float share;
};

DEVICE Tap tap(const Places& places, int sample) {
  constexpr i64 SLACK = i64(LEAST_REACH * ONE);
  const i64 place = min(max(places.first + sample * places.step, 0ll), (places.among - 1) * ONE) + SLACK;
  const int first = int(place >> 40), rest = (int(place >> 16) & 0xffffff) - int(SLACK >> 16);
  const bool is_between = rest > int(SLACK >> 16);
  return {first, first + is_between, is_between ? float(rest) * 0x1p-24f : 0.0f};
}

// With a share under 1, not even rounding takes this outside the two.
DEVICE float mix(float first, float second, float share) { return fmaf(share, second - first, first); }

// The samples whose centres lie within `reach` of a pixel's. Those beyond the edge belong to the pixel there.
struct Readers {
  int begin, end;
  // The first one's place, from the pixel, and the step. Then how far the edges let a place go.
  float start, step, least, most;

  Readers() = default;
  DEVICE Readers(const Places& places, int pixel, i64 reach = ONE) {
    const f64 rate = rough_reciprocal(f64(places.step)), exact = fma(rate, fma(-rate, f64(places.step), 1.0), rate);
    const i64 gap = pixel * ONE - places.first;
    const auto count = [&](i64 place) { return int(fmin(fmax(ceil(f64(place) * exact), 0.0), f64(places.count))); };
    constexpr i64 SLACK = i64(LEAST_REACH * ONE);
    begin = pixel == 0 ? 0 : count(gap - reach + SLACK), end = pixel == places.among - 1 ? places.count : count(gap + reach - SLACK);
    start = float(begin * places.step - gap) * 0x1p-40f, step = float(places.step) * 0x1p-40f;
    least = -float(pixel), most = float(places.among - 1 - pixel);
  }

  // The pixel's share in a sample that interpolates.
  DEVICE float share(int sample) const { return 1.0f - fabsf(fminf(fmaxf(fmaf(float(sample - begin), step, start), least), most)); }
};

// A `Tile`, from divisions of 32 bits. These kernels are short, so those of 64 would take much of their time.
struct Area {
  int n, c, top, bottom, left, right;

  DEVICE Area(const Tiling& tiling, unsigned index, int height, int width) {
    const unsigned row = index / unsigned(tiling.strips), plane = row / unsigned(tiling.bands);
    n = plane / unsigned(tiling.channels), c = plane - n * unsigned(tiling.channels);
    top = (row - plane * tiling.bands) * tiling.height, left = (index - row * tiling.strips) * tiling.width;
    bottom = min(top + tiling.height, height), right = min(left + tiling.width, width);
  }

  DEVICE Pixel at(int y, int x) const { return {n, c, y, x}; }
};

// A thread's pixel, in tiles that are runs of a whole plane. A plane has `members` channels side by side.
struct Item {
  Pixel p;
  bool exists;

  DEVICE Item(const Arguments& a, unsigned index, int height, int width, int turn = 0) {
    const unsigned plane = index / unsigned(a.tiling.strips), n = plane / unsigned(a.tiling.channels);
    const unsigned at = (index - plane * a.tiling.strips) * a.tiling.width + turn * THREADS + threadIdx.x, place = at / unsigned(a.members);
    const unsigned c = (plane - n * unsigned(a.tiling.channels)) * a.members + (at - place * a.members), y = place / unsigned(width);
    p = {n, c, int(y), int(place - y * width)}, exists = within(y, height);
  }
};

DEVICE Item cell_item(const Arguments& a, unsigned index) { return {a, index, a.guide_in_cells[0].among, a.guide_in_cells[1].among}; }
DEVICE Item guide_item(const Arguments& a, unsigned index, int turn = 0) { return {a, index, a.guide_in_cells[0].count, a.guide_in_cells[1].count, turn}; }

// The guide's pixels along a cell.
DEVICE int parts(const Arguments& a, int axis) { return a.guide_in_cells[axis].count / a.guide_in_cells[axis].among; }

// Cell `k` of the 3×3 around `p`, row by row. The edges repeat.
DEVICE Pixel near(const Arguments& a, Pixel p, int k) {
  return {p.n, p.c, clamped(p.y + k / 3 - 1, a.guide_in_cells[0].among), clamped(p.x + k % 3 - 1, a.guide_in_cells[1].among)};
}

// The sum of one value from each thread.
template <class T>
DEVICE T total(const T (&values)[THREADS]) {
  T sum = 0;
  REPEAT(int start = 0, start < THREADS, start += 16) {
    UNROLL for (int k = 0; k < 16; ++k) sum += values[start + k];
  }
  return sum;
}

// Bilinear interpolation of coefficients, applied to a guide of G features, and its adjoint. With
// no features it is plain resizing, which is how images are shrunk.

// The two source pixels of a target pixel, and the weight of the second.
struct Tap {
  int first, second;
  Real weight;
};

// Target pixel t lies at (t·step + start) / denominator. Whole numbers keep that exact.
DEVICE i64 numerator(const Taps& taps, int target) { return max(target * taps.step + taps.start, 0ll); }

// The tap of a target pixel whose first source pixel is known.
DEVICE Tap tap_from(const Taps& taps, int target, int first) {
  const int second = taps.source == taps.target ? first : at_most(first + 1, taps.source - 1);
  // This is less than the denominator, so it is right though its terms wrap around in 32 bits.
  const int remainder = int(unsigned(target) * unsigned(taps.step) + unsigned(taps.start) - unsigned(first) * unsigned(taps.denominator));
  return {first, second, Real(second == first ? 0 : max(remainder, 0)) * Real(taps.inverse_denominator)};
}

DEVICE Tap tap(const Taps& taps, int target) { return tap_from(taps, target, int(numerator(taps, target) / taps.denominator)); }

// The first target pixel whose first source pixel is `source` or later.
DEVICE int first_target(const Taps& taps, int source) {
  if (source <= 0) return 0;
  return taps.step == 0 ? taps.target : at_most((source * taps.denominator - taps.start + taps.step - 1) / taps.step, taps.target);
}

DEVICE Real mix(Real first, Real second, Real weight) { return fma(weight, second - first, first); }

// The coefficients above and below one column's pixels, interpolated horizontally. The last of each
// is the share of windows that hold weight.
struct Between {
  Real above[G + 2], rise[G + 2];
  bool bad;

  DEVICE Between() {}

  DEVICE Between(const Arguments& a, i64 n, i64 c, Tap rows, Tap columns) : bad(false) {
    const auto across = [&](const View& view, int y, int map) {
      const Raw left = fetch<false>(view, {n, c, y, columns.first}, map), right = fetch<false>(view, {n, c, y, columns.second}, map);
      return mix(decode(view, left), decode(view, right), columns.weight);
    };
#pragma unroll
    for (int k = 0; k <= G + 1; ++k) {
      const View& view = k <= G ? a.planes : a.known;
      above[k] = rise[k] = Real(0.0);
      if (!view.data) continue;
      above[k] = across(view, rows.first, k);
      rise[k] = across(view, rows.second, k) - above[k];
      // Whatever the weights are, this is not finite if one of the four is not.
      bad |= !isfinite(rise[k]);
    }
  }

  // With zeros in place of bad coefficients, which pass no gradient.
  DEVICE Between cleaned() {
#pragma unroll
    for (int k = 0; k <= G + 1; ++k)
      if (bad) above[k] = rise[k] = Real(0.0);
    return *this;
  }

  DEVICE Real at(int k, Real weight) const { return fma(weight, rise[k], above[k]); }

  // What undoes the dimming by empty windows.
  DEVICE Real gain(const Arguments& a, Real weight) const {
    const Real share = at(G + 1, weight);
    return share < Real(a.least_weight) ? Real(0.0) : reciprocal(share);
  }
};

// up(a)·I + up(b). A thread walks down a pack of columns, and loads each row of the guide a turn ahead.
DEVICE void Upsample(const Arguments& a, i64 index) {
  const Tile tile(a.tiling, index, a.rows.target, a.columns.target);
  const int x = tile.left + threadIdx.x * COLUMNS;
  if (!within(x, tile.right)) return;
  [[maybe_unused]] Pack<Real> staged;
  const auto pixel = [&](int y, int k) {
    Pixel p = tile.at(y, x);
#if COLUMNS > 1
    p.part = k, p.present = true, p.staged = &staged;
#endif
    return p;
  };
  Tap columns[COLUMNS];
  Raw ahead[COLUMNS][G + 1];
#pragma unroll
  for (int k = 0; k < COLUMNS; ++k) {
    columns[k] = tap(a.columns, x + k);
#pragma unroll
    for (int j = 0; j < G; ++j) ahead[k][j] = fetch(a.guide, pixel(tile.top, k), j);
  }
  REPEAT(int y = tile.top, y < tile.bottom, ) {
    const Tap rows = tap(a.rows, y);
    Between between[COLUMNS];
#pragma unroll
    for (int k = 0; k < COLUMNS; ++k) between[k] = Between(a, tile.n, tile.c, rows, columns[k]);
    const int end = at_most(first_target(a.rows, rows.first + 1), tile.bottom);
    REPEAT(, y < end, ++y) {
      const Real weight = tap_from(a.rows, y, rows.first).weight;
      const int next = at_most(y + 1, tile.bottom - 1);
#pragma unroll
      for (int k = 0; k < COLUMNS; ++k) {
        Real q = between[k].at(G, weight);
#pragma unroll
        for (int j = 0; j < G; ++j) {
          q = fma(between[k].at(j, weight), decode(a.guide, ahead[k][j]), q);
          ahead[k][j] = fetch(a.guide, pixel(next, k), j);
        }
        if (a.known.data) q = q * between[k].gain(a, weight);
        store(a.output, pixel(y, k), 0, between[k].bad ? not_a_number() : q);
      }
    }
  }
}

#if COLUMNS == 1
// The adjoint of the vertical interpolation. A tile is a band of source rows and a strip of target
// columns. With FULL it also gives the gradient of a guide that this channel alone uses.
DEVICE void GatherRows(const Arguments& a, i64 index) {
  const Tile tile(a.tiling, index, a.rows.source, a.columns.target);
  const int x = tile.left + threadIdx.x;
  if (!within(x, tile.right)) return;
  const Tap columns = tap(a.columns, x);
  Real upper[G + 1] = {};
  // A source row also takes gradient from the target rows just before it.
  REPEAT(int source = a.output.data ? tile.top - 1 : tile.top, source < tile.bottom, ++source) {
    const int begin = first_target(a.rows, source), end = first_target(a.rows, source + 1);
    const bool own = source >= tile.top;
    Real lower[G + 1] = {};
    Between between;
    if (G > 0 && begin < end) between = Between(a, tile.n, tile.c, tap_from(a.rows, begin, source), columns).cleaned();
    REPEAT(int y = begin, y < end, ++y) {
      const Pixel p = tile.at(y, x);
      const Real weight = tap_from(a.rows, y, source).weight;
      bool bad = G > 0 && between.bad;
      Real i[G + 1];
      const Raw raw = fetch(a.grad, p);
#pragma unroll
      for (int j = 0; j < G; ++j) i[j] = screen(a.guide, fetch(a.guide, p, j), bad);
      Real g = decode(a.grad, bad ? 0 : raw);
      if (G > 0 && a.known.data) g = g * between.gain(a, weight);
      const Real below = g * weight, above = g - below;
      upper[G] = upper[G] + above, lower[G] = lower[G] + below;
#pragma unroll
      for (int j = 0; j < G; ++j) {
        upper[j] = fma(above, i[j], upper[j]), lower[j] = fma(below, i[j], lower[j]);
        if (FULL && own) store(a.to_guide, p, j, g * between.at(j, weight));
      }
    }
#pragma unroll
    for (int k = 0; k <= G; ++k) {
      if (own && a.output.data) store_plane(a.output, tile.at(source, x), k, upper[k]);
      upper[k] = lower[k];
    }
  }
}

// The gradient of a guide that all channels share. A tile is the target rows of one source row. A thread
// takes as many of them at a time as fit in its registers, and sums over the channels there.
DEVICE void GatherGuide(const Arguments& a, i64 index) {
  constexpr int ROOM = 256 / sizeof(Real) / (G + (G == 0)), ROWS = ROOM > 8 ? 8 : ROOM < 1 ? 1 : ROOM;
  const Tile tile(a.tiling, index, a.rows.source, a.columns.target);
  const int x = tile.left + threadIdx.x, end = first_target(a.rows, tile.top + 1);
  if (!within(x, tile.right)) return;
  const Tap columns = tap(a.columns, x);
  REPEAT(int top = first_target(a.rows, tile.top), top < end, top += ROWS) {
    Real sums[ROWS][G + 1] = {};
    REPEAT(int c = 0, c < a.members, ++c) {
      const Between between = Between(a, tile.n, c, tap_from(a.rows, top, tile.top), columns).cleaned();
#pragma unroll
      for (int row = 0; row < ROWS; ++row) {
        const int y = at_most(top + row, end - 1);
        const Real weight = tap_from(a.rows, y, tile.top).weight;
        const Raw raw = fetch(a.grad, {tile.n, c, y, x});
        Real g = decode(a.grad, between.bad ? 0 : raw);
        if (a.known.data) g = g * between.gain(a, weight);
#pragma unroll
        for (int j = 0; j < G; ++j) sums[row][j] = fma(g, between.at(j, weight), sums[row][j]);
      }
    }
#pragma unroll
    for (int row = 0; row < ROWS; ++row) {
      if (!within(top + row, end)) break;
      const Pixel p = tile.at(top + row, x);
      bool bad = false;
#pragma unroll
      for (int j = 0; j < G; ++j) bad |= !is_finite(a.guide.kind, fetch(a.guide, p, j));
#pragma unroll
      for (int j = 0; j < G; ++j) store(a.to_guide, p, j, bad ? Real(0.0) : sums[row][j]);
    }
  }
}

// The adjoint of the horizontal interpolation, for G + 1 maps. A thread takes one source column.
DEVICE void GatherColumns(const Arguments& a, i64 index) {
  const Tile tile(a.tiling, index, a.rows.source, a.columns.source);
  const int x = tile.left + threadIdx.x;
  if (!within(x, tile.right)) return;
  const int begin = first_target(a.columns, x - 1), middle = first_target(a.columns, x), end = first_target(a.columns, x + 1);
  REPEAT(int y = tile.top, y < tile.bottom, ++y) {
    Real sums[G + 1] = {};
    REPEAT(int target = begin, target < end, ++target) {
      const Real weight = tap_from(a.columns, target, target < middle ? x - 1 : x).weight;
      const Real share = target < middle ? weight : Real(1.0) - weight;
#pragma unroll
      for (int k = 0; k <= G; ++k) sums[k] = fma(share, load_plane(a.planes, tile.at(y, target), k), sums[k]);
    }
#pragma unroll
    for (int k = 0; k <= G; ++k) store(a.output, tile.at(y, x), k, sums[k]);
    if (a.known.data && tile.c == 0) store(a.known, tile.at(y, x), 0, Real(0.0));
  }
}

// The sum of `members` maps, which is added to the output if `adding`. It also copies to other strides and kinds.
DEVICE void Sum(const Arguments& a, i64 index) {
  const Tile tile(a.tiling, index, a.rows.target, a.columns.target);
  const int x = tile.left + threadIdx.x;
  if (!within(x, tile.right)) return;
  REPEAT(int y = tile.top, y < tile.bottom, ++y) {
    const Pixel p = tile.at(y, x);
    Real sum = a.adding ? load(a.output, p) : Real(0.0);
    REPEAT(int member = 0, member < a.members, ++member) sum = sum + load(a.planes, p, member);
    store(a.output, p, 0, sum);
  }
}
#endif

KERNEL void kernel(const Arguments given) {
  const Arguments a = specialised(given);
  FOR_EACH_TILE(index, a) Program(a, index);
}

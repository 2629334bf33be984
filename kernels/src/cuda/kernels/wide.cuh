// The second half of a window pass for wide windows. A thread walks down its column, and takes each
// row's share of the window from that row's running totals.

// A window's sum along a row, as a combination of that row's totals E. A mirrored period sums to
// `forth - back`, where `forth` is E(len) + E(len - skip) and `back` is E(skip).
struct Span {
  int entries[2];
  f64 signs[2], forths, backs;
  bool mirrored;

  DEVICE Span(const Line& line, int x) {
    const int len = line.axis.len, ends[2] = {x - line.axis.radius, x + line.axis.radius + 1};
    int whole = 0, begun = 0;
#pragma unroll
    for (int k = 0; k < 2; ++k) {
      int sign = 2 * k - 1;
      if (line.border == SHRINK) {
        entries[k] = k ? at_most(ends[k], len) : -at_most(-ends[k], 0);
      } else {
        const int turn = ends[k] / line.period() - (ends[k] % line.period() < 0);
        entries[k] = ends[k] - turn * line.period();
        whole += sign * turn;
        if (!within(entries[k], len + 1)) {
          // On the way back, the total is `forth` less the pixels that have not been reached again.
          entries[k] = 2 * len - line.skip() - entries[k];
          begun += sign;
          sign = -sign;
        }
      }
      signs[k] = f64(sign);
    }
    backs = fma(f64(2.0), f64(line.axis.turns), f64(whole));
    forths = backs + f64(begun);
    mirrored = whole != 0 || begun != 0 || line.axis.turns > 0;
  }

  // Calls `take` with each entry of the combination, and its factor. One at a time, their loads
  // stay within the registers.
  template <class Take>
  DEVICE void each(const Line& line, Take take) const {
#pragma unroll 1
    for (int k = 0; k < (mirrored ? 5 : 2); ++k) {
      const int entry = k == 0 ? entries[0] : k == 1 ? entries[1] : k == 4 ? line.skip() : line.axis.len - (k - 2) * line.skip();
      take(entry, k == 0 ? signs[0] : k == 1 ? signs[1] : k == 4 ? -backs : forths);
    }
  }
};

KERNEL void kernel(const Arguments a) {
  constexpr int N = Program::PLANES;
  const Line rows = rows_of(a), columns = columns_of(a);
  const int radius = a.y.radius;
  if (!Program::has_work(a)) return;

  FOR_EACH_TILE(index, a) {
    const Tile tile(a.tiling, index, a.y.len, a.x.len);
    const int x = tile.left + threadIdx.x;
    if (!within(x, tile.right)) continue;
    const Span span(columns, x);
    Program program(a);

    Planes<f64, N> sums{};
    // The errors of the rows' totals are independent, and are those of f64 in either precision.
    const f64 share = f64(a.x.inverse_side) * f64(sqrtf(float(a.y.inverse_side))) * f64(sizeof(Real) == 4 ? 0x1p-29 : 1.0);
    const auto add = [&](int y, f64 times, int rows_entering) {
      if (!is_pixel(y)) return;
      f64 bad = f64(0.0);
      span.each(columns, [&](int entry, f64 factor) {
        const f64 weight = times * factor;
#pragma unroll
        for (int k = 0; k < N; ++k) sums.values[k] = fma(weight, load_plane<f64>(a.prefix, tile.at(y, entry), k), sums.values[k]);
        program.passed([&](int k) { return load_plane<f64>(a.prefix, tile.at(y, entry), k) * share; });
        bad = fma(factor, load_plane<f64>(a.prefix, tile.at(y, entry), N), bad);
      });
      if (bad > f64(0.5)) sums.bad += rows_entering;
    };
    if (a.y.turns > 0)
      for (int y = 0; y < a.y.len; ++y) add(y, f64(a.y.turns) * f64(2 * rows.repeats(y)), 1);
    for (int position = tile.top - radius; position < tile.top + radius; ++position) add(rows.pixel(position), f64(1.0), 1);

    // A window can be so wide that its area is not a finite f32.
    const auto scale = [&](const Line& line, int pixel) { return a.border == SHRINK ? f64(line.scale(pixel)) : f64(line.axis.inverse_side); };
    for (int y = tile.top; y < tile.bottom; ++y) {
      add(rows.pixel(y + radius), f64(1.0), 1);
      if (y > tile.top) add(rows.pixel(y - radius - 1), f64(-1.0), -1);
      const f64 factor = scale(rows, y) * scale(columns, x);
      Planes<Real, N> means;
#pragma unroll
      for (int k = 0; k < N; ++k) means.values[k] = Real(sums.values[k] * factor);
      means.bad = sums.bad;
      program.finish(means, tile.at(y, x));
    }
    program.end(tile.at(tile.band, x));
  }
}

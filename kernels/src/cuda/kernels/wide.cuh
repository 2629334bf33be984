// The second half of a window pass for wide windows. A thread walks down its column, and takes each row's share of the
// window from the heads and the tails of that row's runs. The sums down the column are f64 in either precision.

KERNEL void kernel(const Arguments a) {
  constexpr int N = Program::PLANES;
  using Sums = Planes<f64, N>;
  const Line rows = rows_of(a), columns = columns_of(a);
  const int radius = a.y.radius, run = run_within(2 * a.x.radius + 1, PREFIX_THREADS);
  if (!Program::has_work(a)) return;

  FOR_EACH_TILE(index, a) {
    const Tile tile(a.tiling, index, a.y.len, a.x.len);
    const int x = tile.left + threadIdx.x;
    if (!within(x, tile.right)) continue;
    const int centre = x + columns.margin();
    const int first = max(centre - a.x.radius, 0), last = min(centre + a.x.radius, columns.extended() - 1);
    Program program(a);

    // A window that wraps also holds whole periods of the row. Their runs come second.
    const auto of_row = [&](int y) {
      Sums sums{};
      for (int part = 0; part < (a.x.turns > 0 ? 2 : 1); ++part) {
        const int end = part ? columns.period() - 1 : last;
        const f64 times = part ? 2.0 * a.x.turns : 1.0;
#pragma unroll 1
        for (int start = part ? 0 : first; start <= end; start = (start | (run - 1)) + 1) {
          const bool is_tail = start % run != 0;
          const Pixel entry = tile.at(y, is_tail ? start : min(start + run - 1, end));
          const int map = is_tail ? N + 1 : 0;
#pragma unroll
          for (int k = 0; k < N; ++k) sums.values[k] = fma(times, f64(load_plane(a.prefix, entry, map + k)), sums.values[k]);
          sums.bad |= load_plane(a.prefix, entry, map + N) > Real(0.0);
        }
      }
      return sums;
    };
    Sums sums{};
    Watch<Program, f64> watch;
    // Adds a row so many `times`, and returns whether the sums must be formed afresh.
    const auto add = [&](int y, f64 times) {
      if (!is_pixel(y)) return false;
      const Sums row = of_row(y);
#pragma unroll
      for (int k = 0; k < N; ++k) sums.values[k] = fma(times, row.values[k], sums.values[k]);
      sums.bad += times < 0 ? -row.bad : row.bad;
      watch.enter(a, tile.at(y, x));
      watch.step(row, row, sums);
      return watch.end_row();
    };

    // A window can be so wide that its area is not a finite f32.
    const auto scale = [&](const Line& line, int pixel) { return a.border == SHRINK ? f64(line.scale(pixel)) : f64(line.axis.inverse_side); };
    for (int y = tile.top; y < tile.bottom; ++y) {
      if (y > tile.top) add(rows.pixel(y + radius), 1.0);
      if (y == tile.top || add(rows.pixel(y - radius - 1), -1.0)) {
        sums = {};
        for (int row = 0; a.y.turns > 0 && row < a.y.len; ++row) add(row, a.y.turns * f64(2 * rows.repeats(row)));
        for (int position = y - radius; position <= y + radius; ++position) add(rows.pixel(position), 1.0);
      }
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

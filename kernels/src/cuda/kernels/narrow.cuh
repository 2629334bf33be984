// A window pass for windows narrower than a block.
//
// A block owns a strip of columns. Each thread keeps its column's sums in registers as it walks
// down, adding the row that enters and subtracting the one that leaves, and the block sums across.
//
// A `Program` supplies the arithmetic: `fetch` reads a pixel, `terms` gives the `PLANES` values to
// be summed, `finish` takes their means at a pixel, and `end` follows a thread's last row.
// watch.cuh says when the sums are formed afresh.

KERNEL void kernel(const Arguments a) {
  constexpr int N = Program::PLANES;
  using Terms = Planes<Real, N>;
  Across<Real, N>& across = block_shared<Across<Real, N>>();
  const Line rows = rows_of(a), columns = columns_of(a);
  const int radius = a.y.radius, thread = threadIdx.x;
  const int run = run_within(2 * a.x.radius + 1, across.SEGMENT);
  if (!Program::has_work(a)) return;

  FOR_EACH_TILE(index, a) {
    const Tile tile(a.tiling, index, a.y.len, a.x.len);
    const bool needed = thread < tile.right - tile.left + 2 * a.x.radius, owns_column = within(tile.left + thread, tile.right);
    const int column = needed ? columns.pixel(tile.left - a.x.radius + thread) : -1;
    const Real column_scale = owns_column ? columns.scale(tile.left + thread) : Real(0.0);
    Program program(a);

    struct Row {
      Pixel pixel;
      bool present;
      typename Program::Sources sources;
    };
    const auto fetch_row = [&](int position, bool wanted) {
      Row row{tile.at(rows.pixel(position), column), false, {}};
      row.present = wanted && is_pixel(row.pixel.y) && is_pixel(column);
      if (row.present) row.sources = program.fetch(row.pixel);
      return row;
    };
    const auto terms = [&](const Row& row) { return row.present ? program.terms(row.sources, row.pixel) : Terms{}; };

    Terms sums{};
    Watch<Program, Real> watch;
    // Adds the first row, and adds or subtracts the second. Returns whether the sums must be formed afresh.
    const auto add = [&](const Row& first, const Row& second, int sign) {
      const Terms one = terms(first), other = terms(second);
#pragma unroll
      for (int k = 0; k < N; ++k) sums.values[k] = sums.values[k] + (one.values[k] + (sign < 0 ? -other.values[k] : other.values[k]));
      sums.bad += one.bad + sign * other.bad;
      if (first.present) watch.enter(a, first.pixel);
      if (sign > 0 && second.present) watch.enter(a, second.pixel);
      watch.step(one, other, sums);
      return watch.end_row();
    };

    Row enters = fetch_row(0, false), leaves = enters;
    REPEAT(int y = tile.top, y < tile.bottom, ++y) {
      if (y == tile.top || add(enters, leaves, -1)) {
        sums = {};
        REPEAT(int step = 0, step <= radius, ++step) add(fetch_row(y - step, true), fetch_row(y + step, step > 0), 1);
      }
      // The next two rows load while this one is summed across.
      enters = fetch_row(y + radius + 1, y + 1 < tile.bottom);
      leaves = fetch_row(y - radius, y + 1 < tile.bottom);

      Terms means = across.share(sums, run);
      if (owns_column) {
        across.add(means, (thread | (run - 1)) + 1, thread + 2 * a.x.radius, run);
        const Real scale = column_scale * rows.scale(y);
        const float area = float(rows.side(y)) * float(columns.side(tile.left + thread));
#pragma unroll
        for (int k = 0; k < N; ++k) means.values[k] = mean_of<Program>(means.values[k], scale, area);
        program.finish(means, tile.at(y, tile.left + thread));
      }
    }
    if (owns_column) program.end(tile.at(tile.band, tile.left + thread));
  }
}

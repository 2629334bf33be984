// The first half of a window pass for wide windows: each row's running totals of a `Program`'s
// terms. Entry `x` is the sum of the first `x` pixels, and the last map counts the bad ones. They
// span the image, so they are f64 in either precision.

KERNEL void kernel(const Arguments a) {
  constexpr int N = Program::PLANES;
  Across<f64, N>& across = block_shared<Across<f64, N>>();
  const int thread = threadIdx.x;
  if (!Program::has_work(a)) return;

  FOR_EACH_TILE(index, a) {
    const Tile tile(a.tiling, index, a.y.len, a.x.len);
    const Program program(a);
    const auto keep = [&](const Planes<f64, N>& totals, int entry) {
#pragma unroll
      for (int k = 0; k < N; ++k) store_plane<f64>(a.prefix, tile.at(tile.top, entry), k, totals.values[k]);
      store_plane<f64>(a.prefix, tile.at(tile.top, entry), N, f64(totals.bad));
    };
    const auto plus = [](Planes<f64, N> sum, const Planes<f64, N>& more) {
#pragma unroll
      for (int k = 0; k < N; ++k) sum.values[k] = sum.values[k] + more.values[k];
      sum.bad += more.bad;
      return sum;
    };

    Planes<f64, N> before{};
    if (thread == 0) keep(before, 0);
    for (int left = 0; left < a.x.len; left += THREADS) {
      const Pixel pixel = tile.at(tile.top, left + thread);
      const bool inside = within(pixel.x, a.x.len);
      Planes<f64, N> column{};
      if (inside) {
        const Planes<Real, N> terms = program.terms(program.fetch(pixel), pixel);
#pragma unroll
        for (int k = 0; k < N; ++k) column.values[k] = f64(terms.values[k]);
        column.bad = terms.bad;
      }
      across.share(column);
      if (inside) keep(plus(before, across.sum(0, thread)), pixel.x + 1);
      before = plus(before, across.sum(0, THREADS - 1));
    }
  }
}

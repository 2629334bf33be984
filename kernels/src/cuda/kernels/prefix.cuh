// The first half of a window pass for wide windows: the heads and the tails of each row's runs, of a `Program`'s terms.
// Each has one more map, which counts the bad pixels. With a mirrored border the row starts a radius before the image.

KERNEL void kernel(const Arguments a) {
  constexpr int N = Program::PLANES;
  Across<Real, N>& across = block_shared<Across<Real, N>>();
  const Line columns = columns_of(a);
  const int thread = threadIdx.x, run = run_within(2 * a.x.radius + 1, THREADS), part = min(run, across.SEGMENT);
  if (!Program::has_work(a)) return;

  FOR_EACH_TILE(index, a) {
    const Tile tile(a.tiling, index, a.y.len, columns.extended());
    const Program program(a);
    const Pixel entry = tile.at(tile.top, tile.left + thread), pixel = tile.at(tile.top, columns.pixel(entry.x - columns.margin()));
    const bool inside = within(entry.x, tile.right);
    const auto keep = [&](const Planes<Real, N>& sums, int first_map) {
#pragma unroll
      for (int k = 0; k < N; ++k) store_plane(a.prefix, entry, first_map + k, sums.values[k]);
      store_plane(a.prefix, entry, first_map + N, Real(sums.bad));
    };

    Planes<Real, N> head{}, tail = across.share(inside ? program.terms(program.fetch(pixel), pixel) : head, part);
    across.add(head, thread & -run, thread, part);
    across.add(tail, (thread | (part - 1)) + 1, thread | (run - 1), part);
    if (inside) keep(head, 0), keep(tail, N + 1);
  }
}

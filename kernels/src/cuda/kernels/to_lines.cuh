// The pretrained upsampler's backward pass, as far as the cells. Every step gathers, so none needs atomics.

// Brings the output's gradient to the guide's pixels, in `planes`. `spoiled` says which value of a line's rest takes it.
// A thread walks down a column of one channel. A tile has `members` channels side by side.
struct Reduce : Plain {
  // The most rows of a tile, and the most columns of the output whose shares a thread holds.
  static constexpr int ROWS = 32, HELD = 4;
  Row guide_rows[ROWS + 1];
  Readers readers[ROWS + 1];

  // For any kind and any ratio. An output that a hole reaches passes no gradient.
  static DEVICE float row_sum(const Arguments& a, Pixel p, const Readers& columns, bool is_near) {
    const char* from = address(a.grad, p, 0);
    float sum = 0.0f;
    REPEAT(, p.x < columns.end, (++p.x, from += a.grad.column)) {
      if (!is_near || holes_at(a, p) == 0.0f) sum = fmaf(columns.share(p.x), load_at(a.grad.kind, from), sum);
    }
    return sum;
  }

  DEVICE void run(const Arguments& a, unsigned index) {
    const Area tile(a.tiling, index, a.guide_in_cells[0].count, a.guide_in_cells[1].count * a.members);
    const int thread = threadIdx.x, item = tile.left + thread;
    if (within(thread, ROWS + 1)) guide_rows[thread] = guide_row(a, tile.top, tile.bottom - tile.top, thread), readers[thread] = {a.output_in_guide[0], tile.top + thread};
    __syncthreads();
    if (!within(item, tile.right)) return;

    const Pixel top{tile.n, tile.c * a.members + item % a.members, tile.top, item / a.members};
    const Readers columns(a.output_in_guide[1], top.x);
    const int count = columns.end - columns.begin;
    const bool is_usual = a.grad.kind == F32 && count <= HELD;
    float shares[HELD];
    UNROLL for (int k = 0; k < HELD; ++k) shares[k] = columns.share(columns.begin + k);
    const char* const grads = address(a.grad, {top.n, top.c, 0, columns.begin}, 0);
    char *to = address(a.planes, top, 0), *taker = address(a.spoiled, top, 0);
    walk_down(a, top, guide_rows, [&](int y, const Quad& found, bool is_off) {
      const Readers rows = readers[y];
      const char* from = grads + rows.begin * a.grad.row;
      float sum = 0.0f;
      int row = rows.begin;
      REPEAT(, is_usual && !is_off && row < rows.end, (++row, from += a.grad.row)) {
        float own = 0.0f;
        UNROLL for (int k = 0; k < HELD; ++k) own = k < count ? fmaf(shares[k], read<float>(from + k * a.grad.column), own) : own;
        sum = fmaf(rows.share(row), own, sum);
      }
      REPEAT(, row < rows.end, ++row) sum = fmaf(rows.share(row), row_sum(a, {top.n, top.c, row, columns.begin}, columns, is_off), sum);
      write(to, sum), write(taker, (unsigned char)(found[OFFSET] < found[LEAST] ? LEAST : found[OFFSET] > found[LARGEST] ? LARGEST : OFFSET));
      to += a.planes.row, taker += a.spoiled.row;
    });
  }
};

// The gradient of a cell's averaged slopes, of its value and of its bounds, from all pixels of the guide that read its line.
struct ToLines : Plain {
  DEVICE void run(const Arguments& a, unsigned index) {
    const Item item = cell_item(a, index);
    if (!item.exists) return;
    const Readers rows(a.guide_in_cells[0], item.p.y), columns(a.guide_in_cells[1], item.p.x);
    Quad slopes{}, rest{};
    REPEAT(int y = rows.begin, y < rows.end, ++y) {
      const Pixel p{item.p.n, item.p.c, y, columns.begin};
      const char *grads = address(a.planes, p, 0), *takers = address(a.spoiled, p, 0), *pixels = address(a.pixels, p, FEATURES);
      const float share = rows.share(y);
      REPEAT(int x = columns.begin, x < columns.end, (++x, grads += a.planes.column, takers += a.spoiled.column, pixels += sizeof(Quad))) {
        const float grad = read<float>(grads) * share * columns.share(x);
        const int taker = read<unsigned char>(takers);
        UNROLL for (int k = OFFSET; k <= LARGEST; ++k) rest[k] += taker == k ? grad : 0.0f;
        add(slopes, read<Quad>(pixels), taker == OFFSET ? grad : 0.0f);
      }
    }
    add(slopes, quad(a.low, item.p, LOW), -rest[OFFSET]);
    store_plane(a.maps, item.p, TO_SLOPES, slopes), store_plane(a.maps, item.p, TO_REST, rest);
  }
};

// The maps of `shares`: what a window gives to each of its cells' means, and to the parameters.
enum { OF_EPS = 9, OF_GAIN_AND_SMOOTHING };

// The adjoint of `Fits`. docs/derivation.md in `tch-guided-filter` derives it.
struct ToWindows : Parameters {
  DEVICE void run(const Arguments& a, unsigned index) {
    const Item item = cell_item(a, index);
    if (!item.exists) return;
    const Window window(a, *this, item.p);
    const float gain = parameters[GAIN], smoothing = parameters[SMOOTHING] * window.softness;
    Quad shares[OF_GAIN_AND_SMOOTHING + 1] = {};
    REPEAT(Pixel p = item.p, p.c < a.channels, p.c += a.parts) {
      const Fit fit(a, *this, window, p);
      Quad to_fit{}, to_slopes{}, rest = quad(a.maps, p, TO_REST), to_cells[3] = {};
      UNROLL for (int k = 0; k < 9; ++k) add(to_fit, quad(a.maps, near(a, p, k), TO_SLOPES), weight_of(*this, k));
      const float to_smoothed = rest[OFFSET] * fit.miss, to_gained = dot(to_fit, fit.slopes);
      const float to_miss = rest[OFFSET] * smoothing * fit.gate * fit.noisiness, to_gate = to_gained * gain + to_smoothed * smoothing * fit.noisiness;
      const float from_explained = (to_smoothed * fit.by_squares) * (2.0f * smoothing * fit.gate * fit.explained);
      const float to_bend = 2.0f * to_gate * (1.0f - fit.gate) * fit.by_gate, from_tilt = 2.0f * to_gate * fit.by_gate * fit.gate * parameters[GATE];
      add(to_slopes, to_fit, gain * fit.gate), add(to_slopes, window.gaps[CENTRE], to_miss);
      Quad u = window.solved(to_slopes);
      add(u, fit.slopes, -from_explained);
      Quad to_products = u;
      add(to_products, fit.slopes, -from_explained);

      const float across = to_bend * fit.bends[0], down = to_bend * fit.bends[1], mixed = to_bend * fit.bends[2];
      const float rise = from_tilt * fit.rises[0], drop = from_tilt * fit.rises[1];
      const float of_gate[9] = {mixed, down + drop, -mixed, across + rise, 0.0f, across - rise, -mixed, down - drop, mixed};
      float to_centre = rest[OFFSET] + rest[LEAST] + rest[LARGEST];
      UNROLL for (int k = 0; k < 9; ++k) {
        // As in `max_pool2d`, the first of equal cells takes a bound's gradient.
        float grad = dot(window.gaps[k], to_products, of_gate[k] + to_miss * (1.0f / 9.0f) + 2.0f * from_explained * fit.explained * (fit.steps[k] - fit.mean));
        if (fit.cells[k] == fit.least) grad += rest[LEAST], rest[LEAST] = 0.0f;
        if (fit.cells[k] == fit.largest) grad += rest[LARGEST], rest[LARGEST] = 0.0f;
        if (k != CENTRE) to_centre -= to_cells[k / 4][k % 4] = fit.is_on ? grad : 0.0f;
      }
      to_cells[CENTRE / 4][CENTRE % 4] = to_centre;
      UNROLL for (int k = 0; k < 3; ++k) store_plane(a.maps, p, TO_CELLS + k, to_cells[k]);
      if (!a.shares.data) continue;

      const float to_softened = to_smoothed * fit.gate * fit.noisiness;
      shares[OF_GAIN_AND_SMOOTHING][0] += to_gained * fit.gate, shares[OF_GAIN_AND_SMOOTHING][1] += to_softened * window.softness;
      UNROLL for (int j = 0; j < G; ++j) shares[OF_EPS][j] -= 9.0f * u[j] * fit.slopes[j];
      add(shares[CENTRE], quad(a.maps, p, SLOPES), -rest[OFFSET]);
      UNROLL for (int k = 0; k < 9; ++k) {
        add(shares[k], to_products, fit.steps[k] - fit.mean), add(shares[k], u, -dot(window.gaps[k], fit.slopes));
        add(shares[k], fit.slopes, to_miss * (k == CENTRE ? 8.0f / 9.0f : -1.0f / 9.0f) - dot(window.gaps[k], u));
        add(shares[k], window.gaps[k], 2.0f * to_softened * parameters[SMOOTHING] * window.growth);
      }
    }
    if (!a.shares.data) return;
    UNROLL for (int k = 0; k <= OF_GAIN_AND_SMOOTHING; ++k) store_plane(a.shares, item.p, k, shares[k]);
  }
};

// The number that cell `p` has in the window of its neighbour `k`. Beyond an edge that window is the cell's own.
DEVICE int number_in(const Arguments& a, Pixel p, int k) {
  const Pixel other = near(a, p, k);
  return 3 * (other.y == p.y ? k / 3 : 2 - k / 3) + (other.x == p.x ? k % 3 : 2 - k % 3);
}

// The coarse map's gradient. Without `maps` it is 0.
struct ToCoarse : Plain {
  DEVICE void run(const Arguments& a, unsigned index) {
    const Item item = cell_item(a, index);
    if (!item.exists) return;
    float sum = 0.0f;
    if (a.maps.data) {
      UNROLL for (int k = 0; k < 9; ++k) {
        const unsigned number = number_in(a, item.p, k);
        sum += read<float>(address(a.maps, near(a, item.p, k), TO_CELLS + number / 4) + sizeof(float) * (number % 4));
      }
    }
    set(a.output, item.p, sum);
  }
};

// A cell's sums of the `shares`.
struct ToLow : Plain {
  DEVICE void run(const Arguments& a, unsigned index) {
    const Item item = cell_item(a, index);
    if (!item.exists) return;
    Quad to_low{}, to_eps{}, to_others{};
    REPEAT(Pixel p = item.p, p.c < a.parts, ++p.c) {
      UNROLL for (int k = 0; k < 9; ++k) add(to_low, quad(a.shares, near(a, p, k), number_in(a, p, k)));
      add(to_eps, quad(a.shares, p, OF_EPS)), add(to_others, quad(a.shares, p, OF_GAIN_AND_SMOOTHING));
    }
    store_plane(a.low, item.p, TO_LOW, to_low), store_plane(a.low, item.p, TO_EPS, to_eps);
    store_plane(a.low, item.p, TO_GAIN_AND_SMOOTHING, to_others);
  }
};

// The pretrained upsampler's backward pass, as far as the cells. Every step gathers, so none needs atomics.
// A thread takes one cell. docs/derivation.md in `tch-guided-filter` derives the gradient of the fit.

// Where each starts in `maps`. A cell is near a hole if one of its 3×3 is one. `U` is the gradient of a window's covariance
// with the map. Beside `u·low`, it gives each of its cells a gradient of `PULL`. Had its offset held all of its mean, that
// would be `WHOLE_PULL`, and the offset `WHOLE_OFFSET`.
enum { FILLED = 0, FITS = 1, LINES = FITS + FIT, NEAR = LINES + LINE, TO_LINES = NEAR + 1, U = TO_LINES + LINE };
enum { PULL = U + G, WHOLE_PULL, WHOLE_OFFSET, TO_FILLED };
// And in `shares`: the gradients of the cell's `low`, and its shares of those of eps, the gain and the smoothing.
enum { TO_LOW = 0, TO_EPS = G, TO_GAIN = 2 * G, TO_SMOOTHING, SHARES };

// The samples that read a pixel.
struct Readers {
  int begin, end;

  DEVICE Readers(const Places& places, int pixel) {
    // The first sample at or after a place.
    const auto from = [&](i64 place) { return int(min((max(place - places.first, 0ll) + places.step - 1) / places.step, i64(places.count))); };
    begin = pixel == 0 ? 0 : from((pixel - 1) * ONE + 1), end = pixel == places.among - 1 ? places.count : from((pixel + 1) * ONE);
  }
};

DEVICE float share_in(Tap tap, int pixel) { return pixel == tap.first ? 1.0f - tap.share : pixel == tap.second ? tap.share : 0.0f; }

// The adjoint of interpolating pixel `y`, `x`, given each sample's `grad`.
template <class Grad>
DEVICE float gathered(const Places (&places)[2], int y, int x, Readers rows, Readers columns, Grad grad) {
  float sum = 0.0f;
  REPEAT(int row = rows.begin, row < rows.end, ++row) {
    const float share = share_in(tap(places[0], row), y);
    REPEAT(int column = columns.begin, column < columns.end, ++column) sum = fmaf(share * share_in(tap(places[1], column), x), grad(row, column), sum);
  }
  return sum;
}

// What one channel does at one pixel of the guide.
struct Visit {
  float line[LINE], grad;
  // Which map of the line its gradient goes to: `OFFSET` stands for the slopes too.
  int taker;

  DEVICE Visit(const Arguments& a, Pixel p, Readers rows, Readers columns, const float (&features)[G]) {
    const Tap down = tap(a.guide_in_cells[0], p.y), across = tap(a.guide_in_cells[1], p.x);
    const auto at = [&](int map) { return interpolated(down, across, [&](int y, int x) { return load_plane(a.maps, {p.n, p.c, y, x}, map); }); };
    UNROLL for (int map = 0; map < LINE; ++map) line[map] = at(LINES + map);
    const float value = applied(line, features);
    taker = value < line[LEAST] ? LEAST : value > line[LARGEST] ? LARGEST : OFFSET;
    const auto given = [&](int y, int x) { return load(a.grad, {p.n, p.c, y, x}); };
    if (at(NEAR) == 0.0f) grad = gathered(a.output_in_guide, p.y, p.x, rows, columns, given);
    else grad = past_holes(a, p, rows, columns);
  }

  // An output that a hole reaches passes no gradient.
  static DEVICE float past_holes(const Arguments& a, Pixel p, Readers rows, Readers columns) {
    const int width = columns.end - columns.begin;
    float sum = 0.0f;
    REPEAT(i64 k = 0, k < i64(rows.end - rows.begin) * width, ++k) {
      const Pixel output{p.n, p.c, rows.begin + int(k / width), columns.begin + int(k % width)};
      const float share = share_in(tap(a.output_in_guide[0], output.y), p.y) * share_in(tap(a.output_in_guide[1], output.x), p.x);
      if (holes_at(a, output) == 0.0f) sum = fmaf(share, load(a.grad, output), sum);
    }
    return sum;
  }
};

// A thread's cell, in tiles that are runs of the whole map.
struct Cell {
  const Arguments& a;
  Pixel p;
  bool exists;
  float low[G];

  DEVICE Cell(const Arguments& a, i64 index) : a(a) {
    const int width = a.guide_in_cells[1].among;
    const Tile tile(a.tiling, index, 1, a.guide_in_cells[0].among * width);
    const int at = tile.left + threadIdx.x;
    p = tile.at(at / width, at % width), exists = within(at, tile.right);
    UNROLL for (int j = 0; j < G; ++j) low[j] = exists ? low_near(j, 0, 0) : 0.0f;
  }

  DEVICE Pixel near(int dy, int dx) const { return {p.n, p.c, p.y + dy, p.x + dx}; }
  // These two are 0 where there is no cell.
  DEVICE float low_near(int j, int dy, int dx) const { return is_cell(a, p.y + dy, p.x + dx) ? load_plane(a.low, {p.n, j, p.y + dy, p.x + dx}) : 0.0f; }
  DEVICE float get(int map, int dy = 0, int dx = 0) const { return is_cell(a, p.y + dy, p.x + dx) ? load_plane(a.maps, near(dy, dx), map) : 0.0f; }
  DEVICE void set(int map, float value) const { store_plane(a.maps, p, map, value); }

  DEVICE void solve(const Network& network, Window& window) const {
    window.solve(a, network, p.y, p.x, [&](int j, int dy, int dx) { return low_near(j, dy, dx); });
  }
};

// For a tile of several channels.
#define FOR_EACH_MEMBER(cell, a) REPEAT(i64 end = min((cell.p.c *= a.members) + a.members, i64(a.channels)), cell.p.c < end, ++cell.p.c)

struct Fits : Network {
  DEVICE void run(const Arguments& a, i64 index) {
    Cell cell(a, index);
    if (!cell.exists) return;
    Window window;
    cell.solve(*this, window);
    FOR_EACH_MEMBER(cell, a) {
      float values[9], maps[FIT];
      FOR_EACH_NEIGHBOUR(k, dy, dx) values[k] = filled(a, cell.near(dy, dx), known(a, cell.near(dy, dx)));
      window.fit([&](int dy, int dx) { return values[3 * dy + dx + 4]; }, maps);
      cell.set(FILLED, values[4]);
      UNROLL for (int map = 0; map < FIT; ++map) cell.set(FITS + map, maps[map]);
    }
  }
};

struct Lines : Network {
  DEVICE void run(const Arguments& a, i64 index) {
    const Cell cell(a, index);
    if (!cell.exists) return;
    float line[LINE];
    bool is_near = false;
    const auto known_near = [&](int dy, int dx) {
      const float value = known(a, cell.near(dy, dx));
      is_near |= value != value && is_cell(a, cell.p.y + dy, cell.p.x + dx);
      return value;
    };
    const auto fits = [&](int map, int dy, int dx) { return cell.get(FITS + map, dy, dx); };
    draw(*this, share_of_fits(a, cell.p.y, cell.p.x), cell.get(FILLED), cell.low, fits, known_near, line);
    UNROLL for (int map = 0; map < LINE; ++map) cell.set(LINES + map, line[map]);
    cell.set(NEAR, is_near);
  }
};

// The gradient of a cell's line, from all pixels of the guide that read it.
struct ToLines : Network {
  DEVICE void run(const Arguments& a, i64 index) {
    const Cell cell(a, index);
    if (!cell.exists) return;
    const Readers rows(a.guide_in_cells[0], cell.p.y), columns(a.guide_in_cells[1], cell.p.x);
    float sums[LINE] = {};
    REPEAT(int y = rows.begin, y < rows.end, ++y) {
      const Readers outputs(a.output_in_guide[0], y);
      const float share = share_in(tap(a.guide_in_cells[0], y), cell.p.y);
      REPEAT(int x = columns.begin, x < columns.end, ++x) {
        float features[G];
        UNROLL for (int j = 0; j < G; ++j) features[j] = load_plane(a.pixels, {cell.p.n, j, y, x});
        const Visit visit(a, {cell.p.n, cell.p.c, y, x}, outputs, Readers(a.output_in_guide[1], x), features);
        const float grad = visit.grad * share * share_in(tap(a.guide_in_cells[1], x), cell.p.x);
        UNROLL for (int map = 0; map < LINE; ++map)
          if (visit.taker == max(map, OFFSET)) sums[map] += map < G ? grad * features[map % G] : grad;
      }
    }
    UNROLL for (int map = 0; map < LINE; ++map) cell.set(TO_LINES + map, sums[map]);
  }
};

// From the lines around a window to what it gives its cells.
struct ToWindows : Network {
  DEVICE void run(const Arguments& a, i64 index) {
    Cell cell(a, index);
    if (!cell.exists) return;
    Window window;
    cell.solve(*this, window);
    const float gain = parameters[GAIN], smoothing = parameters[SMOOTHING];
    FOR_EACH_MEMBER(cell, a) {
      float grads[FIT] = {};
      FOR_EACH_NEIGHBOUR(k, dy, dx) {
        const float share = weight_of(dy, dx) * share_of_fits(a, cell.p.y + dy, cell.p.x + dx), to_offset = cell.get(TO_LINES + OFFSET, dy, dx);
        UNROLL for (int j = 0; j < G; ++j) grads[j] += share * (gain * cell.get(TO_LINES + j, dy, dx) + (smoothing - gain) * to_offset * cell.low_near(j, dy, dx));
        grads[OFFSET] += share * smoothing * to_offset;
      }
      float rest = 0.0f, explained = 0.0f;
      UNROLL for (int i = 0; i < G; ++i) {
        float u = 0.0f;
        UNROLL for (int j = 0; j < G; ++j) u = fmaf(window.inverse[i][j] * window.share, grads[j] - grads[OFFSET] * window.mean[j], u);
        cell.set(U + i, u);
        rest -= u * window.mean[i], explained += cell.get(FITS + i) * window.mean[i];
      }
      cell.set(PULL, rest + BLUR * grads[OFFSET] * window.share), cell.set(WHOLE_PULL, rest + grads[OFFSET] * window.share);
      cell.set(WHOLE_OFFSET, (cell.get(FITS + OFFSET) + explained) * (1.0f / BLUR) - explained);
    }
  }
};

// The gradient of each filled value, and the cell's shares, which are sums over the channels.
struct ToCells : Network {
  DEVICE void run(const Arguments& a, i64 index) {
    Cell cell(a, index);
    if (!cell.exists) return;
    const float gain = parameters[GAIN], smoothing = parameters[SMOOTHING];
    float shares[SHARES] = {}, count = 0.0f;
    FOR_EACH_NEIGHBOUR(k, dy, dx) count += is_cell(a, cell.p.y + dy, cell.p.x + dx);
    REPEAT(, cell.p.c < a.channels, ++cell.p.c) {
      float fits[9][FIT], maps[FIT];
      const auto fits_near = [&](int map, int dy, int dx) { return fits[3 * dy + dx + 4][map] = cell.get(FITS + map, dy, dx); };
      const float explained = average(share_of_fits(a, cell.p.y, cell.p.x), cell.low, fits_near, maps);
      const float p = cell.get(FILLED), to_offset = cell.get(TO_LINES + OFFSET);
      float to_filled = (1.0f - BLUR * smoothing) * to_offset;
      shares[TO_GAIN] -= to_offset * explained, shares[TO_SMOOTHING] += to_offset * (explained + maps[OFFSET] - BLUR * p);
      UNROLL for (int j = 0; j < G; ++j) shares[TO_GAIN] += cell.get(TO_LINES + j) * maps[j], shares[TO_LOW + j] += (smoothing - gain) * to_offset * maps[j];
      FOR_EACH_NEIGHBOUR(k, dy, dx) {
        float u[G], pull = 0.0f, residual = p - cell.get(WHOLE_OFFSET, dy, dx);
        UNROLL for (int j = 0; j < G; ++j) u[j] = cell.get(U + j, dy, dx), pull += u[j] * cell.low[j], residual -= fits[k][j] * cell.low[j];
        to_filled += pull + cell.get(PULL, dy, dx), pull += cell.get(WHOLE_PULL, dy, dx);
        UNROLL for (int j = 0; j < G; ++j) {
          shares[TO_LOW + j] += u[j] * residual - fits[k][j] * pull;
          if (k == 4) shares[TO_EPS + j] -= count * u[j] * fits[k][j];
        }
      }
      cell.set(TO_FILLED, to_filled);
    }
    UNROLL for (int k = 0; k < SHARES; ++k) store_plane(a.shares, {cell.p.n, k, cell.p.y, cell.p.x}, 0, shares[k]);
  }
};

// The coarse map's gradient. The bounds around a cell, and the holes that it helps to fill, add to that of its value.
struct ToCoarse : Network {
  // A known `value`'s part of the gradients of the least and the largest cell within `radius` of `p`. Ties share it.
  static DEVICE float part(const Arguments& a, Pixel p, int radius, float value, float to_least, float to_largest) {
    const int side = 2 * radius + 1;
    float ties = 0.0f;
    REPEAT(int k = 0, k < side * side && (to_least != 0.0f || to_largest != 0.0f), ++k) {
      const float other = known(a, {p.n, p.c, p.y + k / side - radius, p.x + k % side - radius});
      ties += other == value, to_least = other < value ? 0.0f : to_least, to_largest = other > value ? 0.0f : to_largest;
    }
    return (to_least + to_largest) / max(ties, 1.0f);
  }

  DEVICE void run(const Arguments& a, i64 index) {
    const Cell cell(a, index);
    if (!cell.exists) return;
    const float value = known(a, cell.p);
    float sum = value == value ? cell.get(TO_FILLED) : 0.0f;
    REPEAT(int k = 0, value == value && k < 25, ++k) {
      const int dy = k / 5 - 2, dx = k % 5 - 2;
      const float other = known(a, cell.near(dy, dx)), to_middle = other == other ? 0.0f : 0.5f * cell.get(TO_FILLED, dy, dx);
      sum += part(a, cell.near(dy, dx), 2, value, to_middle, to_middle);
      if (dy * dy + dx * dx <= 2) sum += part(a, cell.near(dy, dx), 1, value, cell.get(TO_LINES + LEAST, dy, dx), cell.get(TO_LINES + LARGEST, dy, dx));
    }
    store(a.output, cell.p, 0, sum);
  }
};

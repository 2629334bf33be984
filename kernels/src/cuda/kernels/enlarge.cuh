// The pretrained upsampler's forward pass. A block takes a tile of the output through some channels. Its
// threads keep the guide and the windows in registers, and each channel goes through shared memory.
struct Enlarge : Network {
  // The most that a tile has of the output, of the guide and of the cells. enlarge.rs cuts the tiles to fit.
  static constexpr int ROWS = 32, WIDTH = 64, GUIDE_ROWS = 18, GUIDE_WIDTH = 34, CELL_ROWS = 7, CELL_WIDTH = 11;
  static constexpr int PIXELS = GUIDE_ROWS * GUIDE_WIDTH, TURNS = (PIXELS + THREADS - 1) / THREADS;
  // Each table of cells has a margin of 2.
  static constexpr int STRIDE = CELL_WIDTH + 4, AREA = (CELL_ROWS + 4) * STRIDE;
  static_assert((CELL_ROWS + 2) * (CELL_WIDTH + 2) <= THREADS, "a thread takes one window");

  // Whether a thread has met a hole.
  union alignas(16) {
    bool each[THREADS];
    unsigned words[THREADS / 4];
  } met;
  Tap rows[ROWS], guide_rows[GUIDE_ROWS], guide_columns[GUIDE_WIDTH];
  float low[G][AREA], values[AREA], fillings[AREA], fits[FIT][AREA], lines[LINE][AREA], results[PIXELS], most[ROWS * WIDTH];

  // The first pixel that some samples read, and how many they do.
  struct Reach {
    int start, len;
    DEVICE Reach(const Places& places, int first, int end) : start(tap(places, first).first), len(tap(places, end - 1).second + 1 - start) {}
  };

  // A tap as offsets into a table with this `stride`.
  static DEVICE Tap from(Tap tap, int origin, int stride) { return {(tap.first - origin) * stride, (tap.second - origin) * stride, tap.share}; }

  DEVICE void run(const Arguments& a, i64 index) {
    const Tile tile(a.tiling, index, a.output_in_guide[0].count, a.output_in_guide[1].count);
    const Reach high(a.output_in_guide[0], tile.top, tile.bottom), wide(a.output_in_guide[1], tile.left, tile.right);
    const Reach down(a.guide_in_cells[0], high.start, high.start + high.len), across(a.guide_in_cells[1], wide.start, wide.start + wide.len);
    const int thread = threadIdx.x, top = down.start - 2, left = across.start - 2;
    // Whether a place in a table of cells lies within `margin` of the tile's.
    const auto is_needed = [&](int at, int margin) {
      const int y = at / STRIDE - 2, x = at % STRIDE - 2;
      return y >= -margin && y < down.len + margin && x >= -margin && x < across.len + margin;
    };

    if (within(thread, tile.bottom - tile.top)) rows[thread] = from(tap(a.output_in_guide[0], tile.top + thread), high.start, GUIDE_WIDTH);
    if (within(thread, high.len)) guide_rows[thread] = from(tap(a.guide_in_cells[0], high.start + thread), top, STRIDE);
    if (within(thread, wide.len)) guide_columns[thread] = from(tap(a.guide_in_cells[1], wide.start + thread), left, 1);
    REPEAT(int at = thread, at < AREA, at += THREADS) {
      const int y = top + at / STRIDE, x = left + at % STRIDE;
      UNROLL for (int j = 0; j < G; ++j) low[j][at] = is_needed(at, 2) && is_cell(a, y, x) ? load_plane(a.low, {tile.n, j, y, x}) : 0.0f;
    }
    float guide[TURNS][G];
    UNROLL for (int turn = 0; turn < TURNS; ++turn) {
      const int at = thread + turn * THREADS, y = at / GUIDE_WIDTH, x = at % GUIDE_WIDTH;
      if (y >= high.len || x >= wide.len) continue;
      if (a.pixels.data) {
        UNROLL for (int j = 0; j < G; ++j) guide[turn][j] = load_plane(a.pixels, {tile.n, j, high.start + y, wide.start + x});
      } else {
        float colours[3];
        colours_at(a, tile.n, high.start + y, wide.start + x, colours);
        features(colours, guide[turn]);
      }
    }
    __syncthreads();

    const int own = (thread / (CELL_WIDTH + 2) + 1) * STRIDE + thread % (CELL_WIDTH + 2) + 1, y = top + own / STRIDE, x = left + own % STRIDE;
    const bool has_place = is_needed(own, 1), has_window = has_place && is_cell(a, y, x);
    Window window;
    if (has_window) window.solve(a, *this, y, x, [&](int j, int dy, int dx) { return low[j][own + dy * STRIDE + dx]; });
    const float share = share_of_fits(a, y, x);

    const int first = int(tile.c) * a.members, end = at_most(first + a.members, a.channels);
    REPEAT(int c = first, c < end, ++c) {
      bool has_holes = false;
      REPEAT(int at = thread, at < AREA, at += THREADS) {
        if (!is_needed(at, 2)) continue;
        const Pixel p{tile.n, c, top + at / STRIDE, left + at % STRIDE};
        const float value = values[at] = known(a, p);
        fillings[at] = filled(a, p, value);
        has_holes |= value != value && is_cell(a, p.y, p.x);
      }
      met.each[thread] = has_holes;
      __syncthreads();

      UNROLL for (int k = 0; k < THREADS / 4; ++k) has_holes |= met.words[k] != 0;
      float maps[FIT] = {};
      if (has_window) window.fit([&](int dy, int dx) { return fillings[own + dy * STRIDE + dx]; }, maps);
      UNROLL for (int map = 0; map < FIT; ++map)
        if (has_place) fits[map][own] = maps[map];
      __syncthreads();

      if (is_needed(own, 0)) {
        float line[LINE];
        const float centre[G] = {low[0][own], low[1][own], low[2][own], low[3][own]};
        const auto fits_near = [&](int map, int dy, int dx) { return fits[map][own + dy * STRIDE + dx]; };
        draw(*this, share, fillings[own], centre, fits_near, [&](int dy, int dx) { return values[own + dy * STRIDE + dx]; }, line);
        UNROLL for (int map = 0; map < LINE; ++map) lines[map][own] = line[map];
      }
      __syncthreads();

      UNROLL for (int turn = 0; turn < TURNS; ++turn) {
        const int at = thread + turn * THREADS;
        if (at / GUIDE_WIDTH >= high.len || at % GUIDE_WIDTH >= wide.len) continue;
        const Tap row = guide_rows[at / GUIDE_WIDTH], column = guide_columns[at % GUIDE_WIDTH];
        float line[LINE];
        UNROLL for (int map = 0; map < LINE; ++map) line[map] = interpolated(row, column, [&](int y, int x) { return lines[map][y + x]; });
        const float value = applied(line, guide[turn]);
        results[at] = value < line[LEAST] ? line[LEAST] : value > line[LARGEST] ? line[LARGEST] : value;
      }
      __syncthreads();
      write_channel(a, tile, c, wide.start, has_holes);
    }
  }

  // A thread takes some rows of one column.
  DEVICE void write_channel(const Arguments& a, const Tile& tile, int c, int origin, bool has_holes) {
    const int width = tile.right - tile.left, step = THREADS / width, x = threadIdx.x % width, start = threadIdx.x / width;
    const Tap column = from(tap(a.output_in_guide[1], tile.left + x), origin, 1);
    const int height = start < step ? tile.bottom - tile.top : 0;
    const auto value_at = [&](int y) { return interpolated(rows[y], column, [&](int y, int x) { return results[y + x]; }); };
    if (!has_holes && !a.classes && a.output.kind == F32) {
      char* to = address(a.output, {tile.n, c, tile.top + start, tile.left + x}, 0);
      REPEAT(int y = start, y < height, (y += step, to += step * a.output.row)) write(to, value_at(y));
      return;
    }
    REPEAT(int y = start, y < height, y += step) {
      const Pixel p{tile.n, c, tile.top + y, tile.left + x};
      const float holes = has_holes ? holes_at(a, p) : 0.0f;
      float value = holes == 0.0f ? value_at(y) : holes;
      if (!a.classes) {
        store(a.output, p, 0, value);
        continue;
      }
      // As in `argmax` of the output: rounding can make a tie, the first of equals wins, and so does the first NaN.
      if (a.input.kind != F32) value = __uint_as_float(float_bits(a.input.kind, half_bits(a.input.kind, value)));
      float& best = most[y * WIDTH + x];
      if (c > 0 && (value <= best || best != best)) continue;
      best = value;
      store_plane(a.output, p, 0, i64(c));
    }
  }
};

// The pretrained upsampler's output. A block applies the lines to its part of the guide, and interpolates that.
// In both steps a thread walks down a column of one channel. A tile has `members` channels side by side.
struct Applying : Plain {
  // The most that a tile has of the output's rows, of the guide's, and of the guide's columns times its channels.
  static constexpr int ROWS = 64, GUIDE_ROWS = 42, ITEMS = 192;

  // A share of 0 still reads the next row of `results`, so there always is one.
  Row rows[ROWS], guide_rows[GUIDE_ROWS + 2];
  // Whether a column has met a window that is off, and so may be near a hole.
  bool is_near[ITEMS];
  float results[GUIDE_ROWS + 1][ITEMS];

  // The first pixel that some samples read, and how many they do.
  struct Reach {
    int start, len;
    DEVICE Reach(const Places& places, int first, int end) : start(tap(places, first).first), len(tap(places, end - 1).second + 1 - start) {}
  };

  struct Part : Area {
    Reach high, wide;
    DEVICE Part(const Arguments& a, unsigned index)
        : Area(a.tiling, index, a.output_in_guide[0].count, a.output_in_guide[1].count), high(a.output_in_guide[0], top, bottom), wide(a.output_in_guide[1], left, right) {}
  };

  DEVICE void find_rows(const Arguments& a, const Part& part) {
    const int thread = threadIdx.x;
    const Tap output = tap(a.output_in_guide[0], part.top + thread);
    if (within(thread, ROWS)) rows[thread] = {(output.first - part.high.start) * ITEMS, output.share};
    if (within(thread, GUIDE_ROWS + 2)) guide_rows[thread] = guide_row(a, part.high.start, part.high.len, thread);
    __syncthreads();
  }

  // Fills `results` for so many channels from the `first`.
  DEVICE void apply(const Arguments& a, const Part& part, i64 first, int members) {
    REPEAT(int item = threadIdx.x, item < part.wide.len * members, item += THREADS) {
      const Pixel top{part.n, first + item % members, part.high.start, part.wide.start + item / members};
      float result = 0.0f;
      bool has_met = false;
      walk_down(a, top, guide_rows, [&](int y, const Quad& found, bool is_off) {
        results[y][item] = result = fminf(fmaxf(found[OFFSET], found[LEAST]), found[LARGEST]), has_met |= is_off;
      });
      results[part.high.len][item] = result, is_near[item] = has_met;
    }
    __syncthreads();
  }

  // A column of the output, as the two columns of `results` that it lies between.
  struct Column {
    const float *left, *right;
    float share;
    bool is_near;

    DEVICE Column(const Arguments& a, const Applying& block, const Part& part, int x, int member, int members) {
      const Tap across = tap(a.output_in_guide[1], x);
      const int first = (across.first - part.wide.start) * members + member, second = first + (across.second - across.first) * members;
      left = block.results[0] + first, right = block.results[0] + second, share = across.share, is_near = block.is_near[first];
    }

    DEVICE float at(Row row) const {
      return mix(mix(left[row.first], right[row.first], share), mix(left[row.first + ITEMS], right[row.first + ITEMS], share), row.share);
    }

    DEVICE float with_holes(const Arguments& a, Row row, Pixel p) const {
      const float holes = is_near ? holes_at(a, p) : 0.0f;
      return holes == 0.0f ? at(row) : holes;
    }
  };
};

struct Enlarge : Applying {
  DEVICE void run(const Arguments& a, unsigned index) {
    const Part part(a, index);
    const i64 first = part.c * a.members;
    const int members = at_most(a.channels - first, a.members), height = part.bottom - part.top;
    find_rows(a, part);
    apply(a, part, first, members);
    REPEAT(int item = threadIdx.x, item < (part.right - part.left) * members, item += THREADS) {
      Pixel p{part.n, first + item % members, part.top, part.left + item / members};
      const Column column(a, *this, part, p.x, item % members, members);
      char* to = address(a.output, p, 0);
      if (column.is_near) {
        REPEAT(int y = 0, y < height, (++y, ++p.y)) set(a.output, p, column.with_holes(a, rows[y], p));
      } else if (a.output.kind == F32) {
        int y = 0;
        REPEAT(, y + 4 <= height, y += 4) {
          UNROLL for (int k = 0; k < 4; ++k, to += a.output.row) write(to, column.at(rows[y + k]));
        }
        REPEAT(, y < height, (++y, to += a.output.row)) write(to, column.at(rows[y]));
      } else {
        REPEAT(int y = 0, y < height, (++y, to += a.output.row)) store_at(a.output.kind, to, column.at(rows[y]));
      }
    }
  }
};

// The channel with the largest value at each pixel. A block takes them all in turn, and a thread some rows of a column.
struct Classes : Applying {
  static constexpr int WIDTH = 64, EACH = 16;
  float most[EACH][THREADS];

  DEVICE void run(const Arguments& a, unsigned index) {
    const Part part(a, index);
    const int x = part.left + threadIdx.x % WIDTH, top = threadIdx.x / WIDTH * EACH, height = min(part.bottom - part.top - top, EACH);
    find_rows(a, part);
    REPEAT(int c = 0, c < a.channels, ++c) {
      apply(a, part, c, 1);
      const Column column(a, *this, part, min(x, part.right - 1), 0, 1);
      REPEAT(int y = 0, within(x, part.right) && y < height, ++y) {
        const Pixel p{part.n, c, part.top + top + y, x};
        float value = column.with_holes(a, rows[top + y], p), &best = most[y][threadIdx.x];
        // As in `argmax` of the output: rounding can make a tie, the first of equals wins, and so does the first NaN.
        if (a.input.kind != F32) value = __uint_as_float(float_bits(a.input.kind, half_bits(a.input.kind, value)));
        if (c > 0 && (value <= best || best != best)) continue;
        best = value;
        store_plane(a.output, p, 0, i64(c));
      }
      __syncthreads();
    }
  }
};

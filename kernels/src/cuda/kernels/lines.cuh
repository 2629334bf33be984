// Each cell's fit and its line. cpu/enlarge/fit.rs has the same steps, and says what each is.

// The maps of `maps`: a fit's slopes, a line's, and the rest of that. Then their gradients, and those of a window's cells.
enum { FIT, SLOPES, REST, TO_SLOPES, TO_REST, TO_CELLS };
// The values of a rest. Until the line is drawn, the offset is the cell's value. A window with a masked cell is off.
enum { OFFSET, LEAST, LARGEST, IS_OFF };

constexpr int CENTRE = 4;
constexpr float TINY = 1.0f / HUGE_CELL;

DEVICE bool is_hole(float value) { return !(fabsf(value) < HUGE_CELL); }

// All that the fit takes from the guide.
struct Window {
  Quad gaps[9], inverse[G];
  bool is_inside[2];
  float softness, growth;

  DEVICE Window(const Arguments& a, const Parameters& numbers, Pixel p) {
    Quad mean{};
    float contrast = 0.0f;
    const Quad centre = quad(a.low, p, LOW);
    UNROLL for (int k = 0; k < 9; ++k) gaps[k] = quad(a.low, near(a, p, k), LOW), add(gaps[k], centre, -1.0f), add(mean, gaps[k], 1.0f / 9.0f);
    UNROLL for (int k = 0; k < 9; ++k) add(gaps[k], mean, -1.0f);
    UNROLL for (int j = 0; j < G; ++j) {
      UNROLL for (int i = 0; i <= j; ++i) {
        float sum = 0.0f;
        UNROLL for (int k = 0; k < 9; ++k) sum = fmaf(gaps[k][i], gaps[k][j], sum);
        inverse[i][j] = inverse[j][i] = sum;
      }
      contrast += inverse[j][j], inverse[j][j] += 9.0f * numbers.eps(j);
    }
    // Gauss and Jordan's elimination, in place. The matrix is positive definite, so it needs no pivoting.
    UNROLL for (int k = 0; k < G; ++k) {
      const float pivot = 1.0f / inverse[k][k];
      inverse[k][k] = 1.0f;
      UNROLL for (int j = 0; j < G; ++j) inverse[k][j] *= pivot;
      UNROLL for (int i = 0; i < G; ++i) {
        if (i == k) continue;
        const float factor = inverse[i][k];
        inverse[i][k] = 0.0f;
        add(inverse[i], inverse[k], -factor);
      }
    }
    const float most = 1.0f - 1.0f / float(parts(a, 0) * parts(a, 1)), share = 1.0f / (contrast + 9.0f * numbers.parameters[Parameters::FLAT]);
    softness = most * contrast * share, growth = (most - softness) * share;
    is_inside[0] = p.x > 0 && p.x + 1 < a.guide_in_cells[1].among, is_inside[1] = p.y > 0 && p.y + 1 < a.guide_in_cells[0].among;
  }

  DEVICE Quad solved(const Quad& sums) const { return {dot(inverse[0], sums), dot(inverse[1], sums), dot(inverse[2], sums), dot(inverse[3], sums)}; }
};

// One channel's fit, with the steps that its adjoint needs.
struct Fit {
  float cells[9], steps[9], least, largest, mean, rises[2], bends[3], gate, by_gate, explained, by_squares, miss, noisiness;
  Quad slopes;
  bool is_on;

  DEVICE Fit(const Arguments& a, const Parameters& numbers, const Window& window, Pixel p) {
    const float* const parameters = numbers.parameters;
    const char* from[9];
    UNROLL for (int k = 0; k < 9; ++k) from[k] = address(a.input, near(a, p, k), 0);
    // One branch for all nine lets their loads be under way together.
    if (a.input.kind == F32) {
      UNROLL for (int k = 0; k < 9; ++k) cells[k] = read<float>(from[k]);
    } else {
      unsigned short halves[9];
      UNROLL for (int k = 0; k < 9; ++k) halves[k] = read<unsigned short>(from[k]);
      UNROLL for (int k = 0; k < 9; ++k) cells[k] = __uint_as_float(float_bits(a.input.kind, halves[k]));
    }
    is_on = true;
    UNROLL for (int k = 0; k < 9; ++k) {
      is_on &= cells[k] > -parameters[Parameters::MASKED] && cells[k] < LARGE_CELL;
      least = k ? fminf(least, cells[k]) : cells[k], largest = k ? fmaxf(largest, cells[k]) : cells[k];
    }
    Quad products{};
    float sum = 0.0f, squares = 0.0f;
    UNROLL for (int k = 0; k < 9; ++k) {
      steps[k] = is_on && k != CENTRE ? cells[k] - cells[CENTRE] : 0.0f;
      sum += steps[k], squares = fmaf(steps[k], steps[k], squares);
      add(products, window.gaps[k], steps[k]);
    }
    rises[0] = steps[5] - steps[3], rises[1] = steps[7] - steps[1];
    bends[0] = window.is_inside[0] ? steps[3] + steps[5] : 0.0f, bends[1] = window.is_inside[1] ? steps[1] + steps[7] : 0.0f;
    bends[2] = (steps[0] + steps[8]) - (steps[2] + steps[6]);
    const float bend = bends[0] * bends[0] + bends[1] * bends[1] + bends[2] * bends[2], tilt = rises[0] * rises[0] + rises[1] * rises[1];
    mean = sum * (1.0f / 9.0f), slopes = window.solved(products);
    by_gate = 1.0f / fmaxf(fmaf(parameters[Parameters::GATE], tilt, bend), TINY), by_squares = 1.0f / fmaxf(fmaf(-sum, mean, squares), TINY);
    gate = bend * by_gate, explained = dot(slopes, products) * by_squares, miss = dot(slopes, window.gaps[CENTRE], mean);
    noisiness = 1.0f - explained * explained;
  }
};

// A thread takes one cell of every channel that is `parts` after its first.
struct Fits : Parameters {
  DEVICE void run(const Arguments& a, unsigned index) {
    const Item item = cell_item(a, index);
    if (!item.exists) return;
    const Window window(a, *this, item.p);
    REPEAT(Pixel p = item.p, p.c < a.channels, p.c += a.parts) {
      const Fit fit(a, *this, window, p);
      const float own = is_hole(fit.cells[CENTRE]) ? 0.0f : fit.cells[CENTRE];
      const float value = fmaf(parameters[SMOOTHING] * window.softness * fit.gate * fit.noisiness, fit.miss, own);
      Quad slopes{};
      add(slopes, fit.slopes, parameters[GAIN] * fit.gate);
      store_plane(a.maps, p, FIT, slopes);
      store_plane(a.maps, p, REST, fit.is_on ? Quad{value, fit.least, fit.largest, 0.0f} : Quad{own, own, own, 1.0f});
    }
  }
};

// What the fit in cell `k` around another counts in their average.
DEVICE float weight_of(const Parameters& numbers, int k) {
  const float own = numbers.parameters[Parameters::OWN_WEIGHT], share = 1.0f / ((own + 2.0f) * (own + 2.0f));
  return (k / 3 == 1 ? own : 1.0f) * (k % 3 == 1 ? own : 1.0f) * share;
}

// A cell's line has the average of the slopes around it, and goes through the cell's value.
struct Lines : Parameters {
  DEVICE void run(const Arguments& a, unsigned index) {
    const Item item = cell_item(a, index);
    if (!item.exists) return;
    Quad slopes{}, rest = quad(a.maps, item.p, REST);
    UNROLL for (int k = 0; k < 9; ++k) add(slopes, quad(a.maps, near(a, item.p, k), FIT), weight_of(*this, k));
    rest[OFFSET] -= dot(slopes, quad(a.low, item.p, LOW));
    store_plane(a.maps, item.p, SLOPES, slopes), store_plane(a.maps, item.p, REST, rest);
  }
};

// The lines of one row of cells, interpolated to a column of the guide.
struct Line {
  Quad slopes, rest;

  // `left` and `right` are where those of two cells start.
  DEVICE Line(const Arguments& a, const char* left, const char* right, float share) {
    const auto between = [&](int map) {
      Quad first = read<Quad>(left + map * a.maps.map);
      const Quad second = read<Quad>(right + map * a.maps.map);
      UNROLL for (int j = 0; j < 4; ++j) first[j] = mix(first[j], second[j], share);
      return first;
    };
    slopes = between(SLOPES), rest = between(REST);
  }

  // The value at a pixel this `share` of the way to the line `below`, and its bounds.
  DEVICE Quad at(const Line& below, float share, const Quad& features) const {
    const float value = mix(dot(slopes, features, rest[OFFSET]), dot(below.slopes, features, below.rest[OFFSET]), share);
    return {value, mix(rest[LEAST], below.rest[LEAST], share), mix(rest[LARGEST], below.rest[LARGEST], share)};
  }
};

// A row's first tap, and the share of the next.
struct alignas(8) Row {
  int first;
  float share;
};

// That of row `y` of so many rows of the guide from the `top`, among the cells. After the last, the tap is -1.
DEVICE Row guide_row(const Arguments& a, int top, int count, int y) {
  const Tap down = tap(a.guide_in_cells[0], top + y);
  return {y < count ? down.first : -1, down.share};
}

// Walks down a column of the guide through these `rows`. `visit` gets a row's number, the value there and its bounds, and
// whether a window around it is off. Only then can a hole be near.
template <class Visit>
DEVICE void walk_down(const Arguments& a, Pixel top, const Row* rows, Visit visit) {
  const Tap across = tap(a.guide_in_cells[1], top.x);
  Row row = rows[0];
  const char *left = address(a.maps, {top.n, top.c, row.first, across.first}, 0), *pixel = address(a.pixels, top, FEATURES);
  const i64 to_right = (across.second - across.first) * a.maps.column;
  Line above(a, left, left + to_right, across.share);
  int y = 0;
  REPEAT(int cell = row.first, row.first >= 0, ++cell) {
    left += cell + 1 < a.guide_in_cells[0].among ? a.maps.row : 0;
    const Line below(a, left, left + to_right, across.share);
    const bool is_off = above.rest[IS_OFF] + below.rest[IS_OFF] > 0.0f;
    REPEAT(, row.first == cell, (row = rows[++y], pixel += a.pixels.row)) visit(y, above.at(below, row.share, read<Quad>(pixel)), is_off);
    above = below;
  }
}

// What the holes add up to at a pixel of the output, as bilinear upsampling spreads them. It is 0 if none reaches it.
DEVICE float holes_at(const Arguments& a, Pixel p) {
  const Tap down = tap(a.output_in_cells[0], p.y), across = tap(a.output_in_cells[1], p.x);
  const auto between = [](float first, float second, float share) { return first * (1.0f - share) + (share > 0.0f ? second * share : 0.0f); };
  const auto row = [&](int y) {
    const float left = value_at(a.input, {p.n, p.c, y, across.first}), right = value_at(a.input, {p.n, p.c, y, across.second});
    return between(is_hole(left) ? left : 0.0f, is_hole(right) ? right : 0.0f, across.share);
  };
  return between(row(down.first), row(down.second), down.share);
}

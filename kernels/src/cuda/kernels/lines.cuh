// The pretrained upsampler's arithmetic for one cell. Its neighbours come from functions of an offset,
// which read shared memory in the forward pass, and global memory in the backward pass.

// A fit has the slopes and the offset. A line has those, and the least and the largest value.
constexpr int OFFSET = G, LEAST = G + 1, LARGEST = G + 2, FIT = G + 1, LINE = G + 3;

#define FOR_EACH_NEIGHBOUR(k, dy, dx) UNROLL for (int k = 0, dy = -1, dx = -1; k < 9; ++k, dy = k / 3 - 1, dx = k % 3 - 1)

DEVICE bool is_cell(const Arguments& a, int y, int x) { return within(y, a.guide_in_cells[0].among) && within(x, a.guide_in_cells[1].among); }
DEVICE bool is_hole(float value) { return !(fabsf(value) < HUGE_CELL); }

// A cell's value, or NaN if it is a hole or is not there.
DEVICE float known(const Arguments& a, Pixel p) {
  const float value = is_cell(a, p.y, p.x) ? load(a.input, p) : not_a_number();
  return is_hole(value) ? not_a_number() : value;
}

// That `value`, or else the middle of the range of the cells within 2, or else 0.
DEVICE float filled(const Arguments& a, Pixel p, float value) {
  float least = not_a_number(), largest = least;
  REPEAT(int k = 0, value != value && is_cell(a, p.y, p.x) && k < 25, ++k) {
    const float other = known(a, {p.n, p.c, p.y + k / 5 - 2, p.x + k % 5 - 2});
    least = fminf(least, other), largest = fmaxf(largest, other);
  }
  return value == value ? value : cleaned(0.5f * (least + largest));
}

// What the holes add up to at a pixel of the output, as bilinear upsampling spreads them. It is 0 if none reaches it.
DEVICE float holes_at(const Arguments& a, Pixel p) {
  const Tap down = tap(a.output_in_cells[0], p.y), across = tap(a.output_in_cells[1], p.x);
  const auto between = [](float first, float second, float share) {
    return (1.0f - share > LEAST_REACH ? first * (1.0f - share) : 0.0f) + (share > LEAST_REACH ? second * share : 0.0f);
  };
  const auto row = [&](int y) {
    const float left = load(a.input, {p.n, p.c, y, across.first}), right = load(a.input, {p.n, p.c, y, across.second});
    return between(is_hole(left) ? left : 0.0f, is_hole(right) ? right : 0.0f, across.share);
  };
  return between(row(down.first), row(down.second), down.share);
}

// All that the fit in a 3×3 window takes from the guide.
struct Window {
  // What each cell's difference from the centre adds to a fit.
  float weights[9][FIT];
  // The inverse is that of the covariance plus eps. The share is one over the number of cells.
  float mean[G], inverse[G][G], share;

  // That of the cell at `y` and `x`. `low(j, dy, dx)` is 0 where there is no cell.
  template <class Low>
  DEVICE void solve(const Arguments& a, const Network& network, int y, int x, Low low) {
    float gaps[9][G], present[9], count = 0.0f;
    FOR_EACH_NEIGHBOUR(k, dy, dx) count += present[k] = is_cell(a, y + dy, x + dx);
    share = 1.0f / count;
    UNROLL for (int j = 0; j < G; ++j) {
      mean[j] = 0.0f;
      FOR_EACH_NEIGHBOUR(k, dy, dx) mean[j] += share * (gaps[k][j] = low(j, dy, dx));
      UNROLL for (int k = 0; k < 9; ++k) gaps[k][j] -= mean[j] * present[k];
      UNROLL for (int i = 0; i <= j; ++i) {
        float sum = 0.0f;
        UNROLL for (int k = 0; k < 9; ++k) sum = fmaf(gaps[k][i], gaps[k][j], sum);
        inverse[i][j] = inverse[j][i] = sum * share;
      }
      inverse[j][j] += network.eps(j);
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
        UNROLL for (int j = 0; j < G; ++j) inverse[i][j] -= factor * inverse[k][j];
      }
    }
    UNROLL for (int k = 0; k < 9; ++k) {
      weights[k][OFFSET] = BLUR * present[k] * share;
      UNROLL for (int i = 0; i < G; ++i) {
        float slope = 0.0f;
        UNROLL for (int j = 0; j < G; ++j) slope = fmaf(inverse[i][j], gaps[k][j], slope);
        weights[k][i] = slope * share, weights[k][OFFSET] -= slope * share * mean[i];
      }
    }
  }

  template <class Filled>
  DEVICE void fit(Filled filled, float (&maps)[FIT]) const {
    const float centre = filled(0, 0);
    UNROLL for (int map = 0; map < FIT; ++map) maps[map] = 0.0f;
    FOR_EACH_NEIGHBOUR(k, dy, dx) {
      if (k == 4) continue;
      const float gap = filled(dy, dx) - centre;
      UNROLL for (int map = 0; map < FIT; ++map) maps[map] = fmaf(weights[k][map], gap, maps[map]);
    }
    maps[OFFSET] += BLUR * centre;
  }
};

// What the fit of a neighbour counts in the average around a cell, and one over the total of that.
DEVICE float weight_of(int dy, int dx) { return (dy ? 1.0f : OWN_WEIGHT) * (dx ? 1.0f : OWN_WEIGHT); }
DEVICE float share_of_fits(const Arguments& a, int y, int x) {
  return 1.0f / ((OWN_WEIGHT + (y > 0) + (y + 1 < a.guide_in_cells[0].among)) * (OWN_WEIGHT + (x > 0) + (x + 1 < a.guide_in_cells[1].among)));
}

// The average of the fits around a cell, which are 0 where there is none. It returns the slopes times `low`.
template <class Fits>
DEVICE float average(float share, const float (&low)[G], Fits fits, float (&maps)[FIT]) {
  float explained = 0.0f;
  UNROLL for (int map = 0; map < FIT; ++map) {
    float sum = 0.0f;
    FOR_EACH_NEIGHBOUR(k, dy, dx) sum = fmaf(weight_of(dy, dx), fits(map, dy, dx), sum);
    maps[map] = sum * share;
    if (map < G) explained = fmaf(maps[map], low[map % G], explained);
  }
  return explained;
}

// The line of a cell whose filled value is `p`.
template <class Fits, class Known>
DEVICE void draw(const Network& network, float share, float p, const float (&low)[G], Fits fits, Known known, float (&line)[LINE]) {
  float maps[FIT], least = not_a_number(), largest = least;
  const float explained = average(share, low, fits, maps), gain = network.parameters[Network::GAIN];
  UNROLL for (int j = 0; j < G; ++j) line[j] = gain * maps[j];
  line[OFFSET] = fmaf(network.parameters[Network::SMOOTHING], explained + maps[OFFSET] - BLUR * p, p) - gain * explained;
  FOR_EACH_NEIGHBOUR(k, dy, dx) {
    const float value = known(dy, dx);
    least = fminf(least, value), largest = fmaxf(largest, value);
  }
  line[LEAST] = cleaned(least), line[LARGEST] = cleaned(largest);
}

// A pixel's value before its `line` bounds it.
DEVICE float applied(const float (&line)[LINE], const float (&features)[G]) {
  float value = line[OFFSET];
  UNROLL for (int j = 0; j < G; ++j) value = fmaf(line[j], features[j], value);
  return value;
}

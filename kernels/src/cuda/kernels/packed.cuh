// A window pass for the usual call: dense rows, a small radius, no weights and a fixed eps.
//
// A block is one warp, and owns a strip. Each lane keeps the sums of a pack of columns in registers as
// it walks down, and the lanes sum across by shuffles. There is no barrier and no shared memory. The
// programs are those of narrow.cuh, run for each pixel of the pack.

// The lanes on each side of a strip that only lend their sums.
constexpr int MARGIN = (RADIUS + COLUMNS - 1) / COLUMNS;

#define FOR_EACH_PART(k) _Pragma("unroll") for (int k = 0; k < COLUMNS; ++k)

// Applies a shuffle to a number of any type.
template <class Shuffle>
DEVICE Real shuffled(Real value, Shuffle shuffle) {
#if PAIRED
  const float high = shuffle(value.high);
  return {high, shuffle(value.low)};
#else
  return shuffle(value);
#endif
}

// Turns column sums into window sums. A window is the tail of one pack, some whole packs and the head of
// another. Nothing is subtracted, so neither a NaN nor a rounding error leaves its window.
DEVICE void sum_across(Warp warp, Real (&sums)[COLUMNS]) {
  const auto of_pack = [&](Real value, int pack) {
    return pack == MARGIN ? value : shuffled(value, [&](auto part) { return warp.from_offset(part, pack - MARGIN); });
  };
  Real heads[COLUMNS], tails[COLUMNS], wholes[2 * MARGIN];
  FOR_EACH_PART(k) {
    const int back = COLUMNS - 1 - k;
    heads[k] = k == 0 ? sums[k] : heads[k - 1] + sums[k];
    tails[back] = k == 0 ? sums[back] : back == 0 ? heads[k] : tails[back + 1] + sums[back];
  }
#pragma unroll
  for (int pack = 1; pack < 2 * MARGIN; ++pack) wholes[pack] = of_pack(tails[0], pack);
  FOR_EACH_PART(k) {
    const int first = MARGIN * COLUMNS + k - RADIUS, last = first + 2 * RADIUS, from = first / COLUMNS, to = last / COLUMNS;
    if (from == to) {
      sums[k] = first % COLUMNS == 0 ? heads[last % COLUMNS] : tails[first % COLUMNS];
      continue;
    }
    Real between{};
#pragma unroll
    for (int pack = 1; pack < 2 * MARGIN; ++pack)
      if (pack > from && pack < to) between = pack == from + 1 ? wholes[pack] : between + wholes[pack];
    const Real tail = of_pack(tails[first % COLUMNS], from), ends = tail + of_pack(heads[last % COLUMNS], to);
    sums[k] = to == from + 1 ? ends : ends + between;
  }
}

// Gives the lanes beyond the image's edges the sums of the columns that they mirror, which the same warp holds.
struct Mirror {
  static constexpr int SKIP = BORDER == REFLECT;
  bool before, after;
  // The lane from which each part is taken.
  int lanes[COLUMNS];

  // The part that part `k` mirrors, and the other way round.
  static DEVICE constexpr int on_left(int k) { return (2 * COLUMNS - 1 + SKIP - k) % COLUMNS; }
  static DEVICE constexpr int on_right(int k) { return (2 * COLUMNS - 1 - SKIP - k) % COLUMNS; }

  DEVICE Mirror(int x, int len) : before(x < 0), after(x >= len) {
    FOR_EACH_PART(k) {
      const int column = before ? SKIP - 1 - x - on_left(k) : after ? 2 * len - 1 - SKIP - x - on_right(k) : x + k;
      lanes[k] = threadIdx.x + (column - k - x) / COLUMNS;
    }
  }

  DEVICE void extend(Warp warp, Real (&sums)[COLUMNS]) const {
    Real taken[COLUMNS];
    FOR_EACH_PART(k) taken[k] = shuffled(sums[k], [&](auto part) { return warp.from_lane(part, lanes[k]); });
    FOR_EACH_PART(k) sums[k] = before ? taken[on_left(k)] : after ? taken[on_right(k)] : taken[k];
  }
};

KERNEL void kernel(const Arguments given) {
  constexpr int N = Program::PLANES;
  const Warp warp = this_warp();
  const Arguments a = specialised(given);
  const Line rows = rows_of(a), columns = columns_of(a);
  const int radius = a.y.radius;

  FOR_EACH_TILE(index, a) {
    const Tile tile(a.tiling, index, a.y.len, a.x.len);
    const int x = tile.left + (int(threadIdx.x) - MARGIN) * COLUMNS;
    const bool needed = within(x, a.x.len), owned = within(x - tile.left, tile.right - tile.left);
    const Mirror mirror(x, a.x.len);
    Real scales[COLUMNS], masses[COLUMNS], inverse_masses[COLUMNS];
    float sides[COLUMNS];
    FOR_EACH_PART(k) {
      const int column = needed ? x + k : 0;
      scales[k] = columns.scale(column), masses[k] = columns.mass(column), inverse_masses[k] = columns.inverse_mass(column);
      sides[k] = float(columns.side(column));
    }
    Program program(a);

    struct Row {
      Real inverse_mass;
      typename Program::Sources sources[COLUMNS];
    };
    const auto fetch_row = [&](int position, bool wanted) {
      // The radius is less than the height, so one reflection is enough.
      const int y = max(min(max(position, Mirror::SKIP - 1 - position), 2 * a.y.len - 1 - Mirror::SKIP - position), 0);
      const bool present = wanted && needed && (BORDER != SHRINK || y == position);
      Row row{rows.inverse_mass(y)};
      FOR_EACH_PART(k) row.sources[k] = program.fetch({tile.n, tile.c, y, x, k, present});
      return row;
    };
    Planes<Real, N> sums[COLUMNS] = {};
    Watch<Program, ROUGH> watch;
    // eps is fixed and there are no weights, so any pixel serves.
    watch.enter(a, {});
    // Adds the first row, and adds or subtracts the second. Returns whether the sums must be formed afresh.
    const auto add = [&](const Row& first, const Row& second, int sign) {
      FOR_EACH_PART(k) {
        const auto terms = [&](const Row& row) {
          Pixel pixel{};
          pixel.inverse_mass = row.inverse_mass * inverse_masses[k];
          return program.terms(row.sources[k], pixel);
        };
        const Planes<Real, N> one = terms(first), other = terms(second);
#pragma unroll
        for (int n = 0; n < N; ++n) sums[k].values[n] = sums[k].values[n] + (one.values[n] + (sign < 0 ? -other.values[n] : other.values[n]));
        sums[k].bad += one.bad + sign * other.bad;
        watch.step(one, other, sums[k]);
      }
      return watch.end_row();
    };

    Row enters, leaves;
    const auto fetch_for = [&](int y) {
      enters = fetch_row(y + radius, y > tile.top && y < tile.bottom);
      leaves = fetch_row(y - radius - 1, y > tile.top && y < tile.bottom);
    };
    if (AHEAD) fetch_for(tile.top);
    REPEAT(int y = tile.top, y < tile.bottom, ++y) {
      if (!AHEAD) fetch_for(y);
      if (y == tile.top || add(enters, leaves, -1)) {
        FOR_EACH_PART(k) sums[k] = {};
        REPEAT(int step = 0, step <= radius, ++step) add(fetch_row(y - step, true), fetch_row(y + step, step > 0), 1);
      }
      if (AHEAD) fetch_for(y + 1);

      const Real row_scale = rows.scale(y), row_mass = rows.mass(y), row_inverse_mass = rows.inverse_mass(y);
      Planes<Real, N> means[COLUMNS];
#pragma unroll
      for (int n = 0; n < N; ++n) {
        Real across[COLUMNS];
        // A column with a bad pixel says so by a NaN in its last plane.
        FOR_EACH_PART(k) across[k] = n == N - 1 && sums[k].bad ? not_a_number() : sums[k].values[n];
        if (BORDER != SHRINK) mirror.extend(warp, across);
        sum_across(warp, across);
        FOR_EACH_PART(k) {
          means[k].values[n] = mean_of<Program>(across[k], row_scale * scales[k], float(rows.side(y)) * sides[k]);
          means[k].bad = !isfinite(across[k]);
        }
      }
      // No program writes more maps than the backward pass has.
      Pack<Real> staged[E];
      FOR_EACH_PART(k)
        program.finish(means[k], {tile.n, tile.c, y, x, k, owned, staged, row_mass * masses[k], row_inverse_mass * inverse_masses[k]});
    }
    program.end({});
  }
}

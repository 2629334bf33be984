// Tells when the running sums down a column must be formed afresh.
//
// A running sum keeps the rounding of a term after it has subtracted it. That matters once the term was not tame, as
// `Tame` in the Rust code defines it, and what remains is not much larger. A `Program` names the planes to watch: its
// `SQUARES` of the guide, which start at plane G, and its `SIGNALS`.

// A number that rises with the magnitude, by an `OCTAVE` for each doubling. Comparing these takes no floating-point unit.
DEVICE int rank(float x) { return __float_as_uint(x) & 0x7fffffff; }
DEVICE int rank(f64 x) { return int(__double_as_longlong(x) >> 32) & 0x7fffffff; }

template <class Program, class T>
struct Watch {
  static constexpr int OCTAVE = sizeof(T) == 4 ? 1 << 23 : 1 << 20, NOT_FINITE = 0x7fffffff / OCTAVE * OCTAVE;
  // The ranks of the largest tame terms. They fall as smaller scales are seen.
  int squares = NOT_FINITE, signals[3] = {rank(T(TAME_INPUT)), rank(T(TAME_INPUT)), rank(T(TAME_INPUT))};
  // The largest of each signal in this row, among those that enter.
  int seen[3] = {};
  bool is_lost = false;

  // Takes eps and the weight of a pixel that has entered.
  DEVICE void enter(const Arguments& a, Pixel p) {
    if (Program::SQUARES == 0) return;
    const float side = fminf(sqrtf(float(2 * a.y.radius + 1) * float(2 * a.x.radius + 1)), 64.0f);
    const T scale = T(weight_at(a, p)) * T(float(TAME_GUIDE) * side);
    bool ignored = false;
#pragma unroll
    for (int j = 0; j < Program::SQUARES; ++j)
      if (scale > T(0.0)) squares = min(squares, rank(scale * T(eps_at(a, p, j, ignored))));
  }

  DEVICE void check(int leaving, int remaining, int tame) {
    is_lost |= leaving > tame && (leaving > remaining - OCTAVE || remaining >= NOT_FINITE);
  }

  // Takes one column's step: the terms that have entered and left, and the sums that remain.
  template <class Terms>
  DEVICE void step(const Terms& entering, const Terms& leaving, const Terms& sums) {
#pragma unroll
    for (int j = 0; j < Program::SQUARES; ++j)
      check(rank(T(leaving.values[G + pair(j, j)])), rank(T(sums.values[G + pair(j, j)])), squares);
#pragma unroll
    for (int k = 0; k < Program::SIGNALS; ++k) {
      const int plane = Program::signal(k);
      check(rank(T(leaving.values[plane])), rank(T(sums.values[plane])), signals[k]);
      seen[k] = max(seen[k], rank(T(entering.values[plane])));
    }
  }

  // Ends a row, and returns whether its sums must be formed afresh.
  DEVICE bool end_row() {
#pragma unroll
    for (int k = 0; k < Program::SIGNALS; ++k) {
      if (seen[k] > 0) signals[k] = min(signals[k] - TAME_OCTAVES * OCTAVE, seen[k]) + TAME_OCTAVES * OCTAVE;
      seen[k] = 0;
    }
    const bool was_lost = is_lost;
    is_lost = false;
    return was_lost;
  }
};

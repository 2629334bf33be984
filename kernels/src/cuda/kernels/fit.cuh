// The per-pixel arithmetic that the programs share, for G guide features. docs/derivation.md has the
// formulas and the names.

constexpr int TRIANGLE = G * (G + 1) / 2;

// Where entry (i, j) of a symmetric matrix is stored.
DEVICE constexpr int pair(int i, int j) { return i >= j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i; }

// `N` values to be summed over a window, and the number of bad pixels, which rides along.
template <class T, int N>
struct Planes {
  T values[N > 0 ? N : 1];
  int bad;
};

// What every program has, unless it says otherwise.
struct Base {
  const Arguments& a;
  // Whether any result may be spoiled, in a backward pass, and whether this thread has made a NaN.
  const bool any_spoiled;
  bool made_nan = false;

  DEVICE Base(const Arguments& a) : a(a), any_spoiled(a.spoiled.data && may_be_spoiled(a)) {}
  static DEVICE bool has_work(const Arguments&) { return true; }
  // The planes that watch.cuh looks at.
  static constexpr int SQUARES = 0, SIGNALS = 1;
  static DEVICE constexpr int signal(int) { return 0; }

  DEVICE Real unless(bool bad, Real value) {
    made_nan |= bad;
    return bad ? not_a_number() : value;
  }

  DEVICE void end(Pixel) const {
    if (made_nan) raise_flag(a);
  }
};

// A weight that is negative or not finite is bad, and counts as zero.
DEVICE Real weight(const View& weights, Raw raw, bool& bad) {
  const Real value = screen(weights, raw, bad);
  if (!(value < Real(0.0))) return value;
  bad = true;
  return Real(0.0);
}

DEVICE Real weight_at(const Arguments& a, Pixel p) {
  bool ignored = false;
  return WEIGHTED ? weight(a.weights, fetch(a.weights, p), ignored) : Real(1.0);
}

// An eps that is not positive and finite is bad, and counts as one.
DEVICE Real eps_at(const Arguments& a, Pixel p, int feature, bool& bad) {
  if (!a.eps.data) return Real(a.fixed_eps);
  const Real eps = screen(a.eps, fetch(a.eps, p, feature), bad);
  if (eps > Real(0.0)) return eps;
  bad = true;
  return Real(1.0);
}

DEVICE Real clean_at(const View& view, Pixel p, int map = 0) {
  bool ignored = false;
  return screen(view, fetch(view, p, map), ignored);
}

// A pixel of the guide, the input and the weights. Its moments are ordered I, I Iᵀ, I·p, p.
template <bool INPUT>
struct Observation {
  static constexpr int MOMENTS = G + TRIANGLE + (INPUT ? G + 1 : 0);
  Raw guide[G], input, weights;

  static DEVICE Observation at(const Arguments& a, Pixel p) {
    Observation pixel;
#pragma unroll
    for (int j = 0; j < G; ++j) pixel.guide[j] = fetch(a.guide, p, j);
    pixel.input = INPUT ? fetch(a.input, p) : 0;
    pixel.weights = WEIGHTED ? fetch(a.weights, p) : 0;
    return pixel;
  }

  // Writes the guide to `i` and the weighted moments to `moments`. Returns whether the pixel is bad.
  DEVICE bool moments(const Arguments& a, Real* i, Real* moments) const {
    bool bad = false, bad_weight = false;
    const Real w = WEIGHTED ? weight(a.weights, weights, bad_weight) : Real(1.0);
    const Real p = INPUT ? screen(a.input, input, bad) : Real(0.0);
#pragma unroll
    for (int j = 0; j < G; ++j) {
      i[j] = screen(a.guide, guide[j], bad);
      moments[j] = WEIGHTED ? w * i[j] : i[j];
#pragma unroll
      for (int k = 0; k <= j; ++k) moments[G + pair(j, k)] = moments[j] * i[k];
      if constexpr (INPUT) moments[G + TRIANGLE + j] = moments[j] * p;
    }
    if constexpr (INPUT) moments[MOMENTS - 1] = WEIGHTED ? w * p : p;
    return WEIGHTED ? bad_weight || (bad && w > Real(0.0)) : bad;
  }
};

// A window's guide statistics, with Σ + eps factored as L D Lᵀ. Unlike the cofactor formula, this
// stays accurate when the channels are nearly equal.
struct Fit {
  Real mean_i[G], eps[G], lower[TRIANGLE], inverse_pivots[G];

  DEVICE Fit(const Arguments& a, Pixel p, const Real* means) {
    bool ignored = false;
    Real sigma[TRIANGLE];
#pragma unroll
    for (int j = 0; j < G; ++j) {
      mean_i[j] = means[j];
      eps[j] = eps_at(a, p, j, ignored);
#pragma unroll
      for (int k = 0; k <= j; ++k) sigma[pair(j, k)] = fma(-means[j], means[k], means[G + pair(j, k)]);
    }
#pragma unroll
    for (int k = 0; k < G; ++k) {
      // `RESOLUTION` in the Rust code says why eps is raised. A variance under 0 is all rounding, and shows how large that is.
      const Real error = Real(ROUGH(means[G + pair(k, k)]) * ROUGH(RESOLUTION));
      inverse_pivots[k] = reciprocal(fabs(sigma[pair(k, k)]) + fmax(eps[k], error));
#pragma unroll
      for (int i = k + 1; i < G; ++i) {
        lower[pair(i, k)] = sigma[pair(i, k)] * inverse_pivots[k];
#pragma unroll
        for (int j = k + 1; j <= i; ++j) sigma[pair(i, j)] = fma(-lower[pair(i, k)], sigma[pair(j, k)], sigma[pair(i, j)]);
      }
    }
  }

  // Writes `a`, then `b`, for a signal p, from mean(I·p) followed by mean(p).
  DEVICE void solve(const Real* moments, Real* x) const {
#pragma unroll
    for (int i = 0; i < G; ++i) {
      x[i] = fma(-mean_i[i], moments[G], moments[i]);
#pragma unroll
      for (int k = 0; k < i; ++k) x[i] = fma(-lower[pair(i, k)], x[k], x[i]);
    }
    x[G] = moments[G];
#pragma unroll
    for (int i = G - 1; i >= 0; --i) {
      x[i] = x[i] * inverse_pivots[i];
#pragma unroll
      for (int k = i + 1; k < G; ++k) x[i] = fma(-lower[pair(k, i)], x[k], x[i]);
      x[G] = fma(-x[i], mean_i[i], x[G]);
    }
  }
};

// aᵀI + b, from `a` followed by `b`.
DEVICE Real affine(const Real* coefficients, const Real* i) {
  Real q = coefficients[G];
#pragma unroll
  for (int j = 0; j < G; ++j) q = fma(coefficients[j], i[j], q);
  return q;
}

// Under weights, turns the first `count` plain means into weighted ones. Returns 1 / mean(w).
DEVICE Real normalise(const Arguments& a, Pixel p, Real* means, int count) {
  if (!WEIGHTED) return Real(1.0);
  const Real inverse = load_plane(a.inverse, p);
#pragma unroll
  for (int k = 0; k < count; ++k) means[k] = means[k] * inverse;
  return inverse;
}

// The programs of the forward pass, and those that prepare a pass. narrow.cuh has their interface.

// A box sum or mean, or its adjoint. As a backward pass it ignores the spoiled pixels.
struct Box : Base {
  using Base::Base;
  static constexpr int PLANES = 1;
  struct Sources {
    Raw value;
    bool spoiled;
  };

  DEVICE Sources fetch(Pixel p) const { return {::fetch(a.input, p), is_spoiled(a, p, any_spoiled)}; }

  DEVICE Planes<Real, 1> terms(Sources sources, Pixel p) const {
    bool bad = false;
    const Real value = screen(a.input, sources.spoiled ? 0 : sources.value, bad);
    return {{a.adjoint ? value * inverse_mass(a, p) : value}, bad};
  }

  DEVICE void finish(Planes<Real, 1> means, Pixel p) {
    store(a.output, p, 0, unless(means.bad, a.adjoint ? means.values[0] * mass(a, p) : means.values[0]));
  }
};

// 1 / mean(w), or zero where a window holds no weight.
struct Total : Base {
  using Base::Base;
  static constexpr int PLANES = 1;
  using Sources = Raw;

  DEVICE Raw fetch(Pixel p) const { return ::fetch(a.weights, p); }

  DEVICE Planes<Real, 1> terms(Raw raw, Pixel) const {
    bool ignored = false;
    return {{weight(a.weights, raw, ignored)}, 0};
  }

  DEVICE void finish(Planes<Real, 1> means, Pixel p) const {
    const bool empty = means.values[0] <= fmax(load(a.largest, p), Real(0.0)) * Real(a.least_weight);
    store_plane(a.output, p, 0, empty ? Real(0.0) : reciprocal(means.values[0]));
  }
};

#if !PACKED
// Which results a bad pixel reaches, so that the backward pass can leave them out. Its window is as
// large as both box filters together. The count of features and the weights are not compiled in.
struct Spoiled : Base {
  using Base::Base;
  static constexpr int PLANES = 0, SIGNALS = 0;
  using Sources = bool;

  static DEVICE bool has_work(const Arguments& a) { return may_be_spoiled(a); }

  DEVICE bool bad_guide(Pixel p) const {
    bool bad = false;
    REPEAT(int j = 0, j < a.features, ++j) bad |= !is_finite(a.guide.kind, ::fetch(a.guide, p, j));
    return bad;
  }

  DEVICE bool fetch(Pixel p) const {
    bool bad = !is_finite(a.input.kind, ::fetch(a.input, p)) | bad_guide(p);
    if (a.weights.data) {
      bool bad_weight = false;
      const bool counts = weight(a.weights, ::fetch(a.weights, p), bad_weight) > Real(0.0);
      bad = bad_weight || (bad && counts);
    }
    REPEAT(int j = 0, j < a.features, ++j) eps_at(a, p, j, bad);
    return bad;
  }

  DEVICE Planes<Real, 0> terms(bool bad, Pixel) const { return {{}, bad}; }

  DEVICE void finish(Planes<Real, 0> sums, Pixel p) const {
    // Whatever its weight, a pixel's own output needs its guide.
    store_plane<bool>(a.output, p, 0, sums.bad || (a.weights.data && a.filtered && bad_guide(p)));
  }
};
#endif

// From the moments to `a` and `b`, which are NaN where the window holds a bad pixel.
struct Solve : Base {
  using Base::Base;
  using Sources = Observation<true>;
  static constexpr int PLANES = Sources::MOMENTS, SQUARES = G;
  static DEVICE constexpr int signal(int) { return PLANES - 1; }

  DEVICE Sources fetch(Pixel p) const { return Sources::at(a, p); }

  DEVICE Planes<Real, PLANES> terms(const Sources& sources, Pixel p) const {
    Planes<Real, PLANES> terms;
    Real i[G];
    bool bad = sources.moments(a, i, terms.values);
#pragma unroll
    for (int j = 0; j < G; ++j) eps_at(a, p, j, bad);
    terms.bad = bad;
    return terms;
  }

  DEVICE void finish(Planes<Real, PLANES> means, Pixel p) {
    const Real inverse = normalise(a, p, means.values, PLANES);
    Real coefficients[G + 1];
    Fit(a, p, means.values).solve(means.values + G + TRIANGLE, coefficients);
#pragma unroll
    for (int k = 0; k <= G; ++k) store_plane(a.output, p, k, unless(means.bad, coefficients[k]));
    if (WEIGHTED && a.known.data && p.c == 0) store_plane(a.known, p, 0, inverse > Real(0.0) ? Real(1.0) : Real(0.0));
  }
};

// Averages `a` and `b`, and applies them to the guide or stores them.
struct Apply : Base {
  using Base::Base;
  static constexpr int PLANES = G + 1;
  // Where a slope is huge, so is the offset.
  static DEVICE constexpr int signal(int) { return G; }
  struct Sources {
    Real coefficients[PLANES];
    Raw weights;
  };

  DEVICE Sources fetch(Pixel p) const {
    Sources sources;
#pragma unroll
    for (int k = 0; k <= G; ++k) sources.coefficients[k] = load_plane(a.planes, p, k);
    sources.weights = WEIGHTED ? ::fetch(a.weights, p) : 0;
    return sources;
  }

  DEVICE Planes<Real, PLANES> terms(const Sources& sources, Pixel) const {
    // Where a slope is not finite, neither is the offset.
    if (!isfinite(sources.coefficients[G])) return {{}, 1};
    bool ignored = false;
    const Real w = WEIGHTED ? weight(a.weights, sources.weights, ignored) : Real(1.0);
    Planes<Real, PLANES> terms{};
#pragma unroll
    for (int k = 0; k <= G; ++k) terms.values[k] = WEIGHTED ? w * sources.coefficients[k] : sources.coefficients[k];
    return terms;
  }

  DEVICE void finish(Planes<Real, PLANES> means, Pixel p) {
    normalise(a, p, means.values, PLANES);
    bool bad = means.bad;
    if (a.filtered) {
      Real i[G];
#pragma unroll
      for (int j = 0; j < G; ++j) i[j] = screen(a.guide, ::fetch(a.guide, p, j), bad);
      store(a.output, p, 0, unless(bad, affine(means.values, i)));
    } else {
#pragma unroll
      for (int k = 0; k <= G; ++k) store_plane(a.output, p, k, unless(bad, means.values[k]));
    }
  }
};

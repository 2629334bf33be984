// The programs of the backward pass. Without FULL they give only the gradient of the input, which
// does not depend on the input.
//
// The planes between them are u and c, then d, T and w·a, then under weights e and the part of the
// weights' gradient that is not averaged.
constexpr int D = G + 1, T = D + G, SLOPES = T + TRIANGLE, E = SLOPES + G, OWN = E + 1;

// A pixel of the incoming gradient: that of q, or those of the coefficients.
struct Upstream {
  Raw values[G + 1];
  Real inverse;
  bool spoiled;

  static DEVICE Upstream at(const Arguments& a, Pixel p, bool any_spoiled) {
    Upstream pixel{};
#pragma unroll
    for (int k = 0; k < G; ++k)
      if (!a.filtered) pixel.values[k] = fetch(a.grad, p, k);
    pixel.values[G] = fetch(a.grad, p, a.filtered ? 0 : G);
    pixel.inverse = WEIGHTED ? load_plane(a.inverse, p) : Real(1.0);
    pixel.spoiled = is_spoiled(a, p, any_spoiled);
    return pixel;
  }

  // Writes the gradients of the averaged `a` and `b`, divided by the mass and the mean weight.
  DEVICE void scaled(const Arguments& a, Pixel p, const Real* i, Real* g) const {
    const Real factor = WEIGHTED ? inverse_mass(a, p) * inverse : inverse_mass(a, p);
    g[G] = decode(a.grad, spoiled ? 0 : values[G]) * factor;
#pragma unroll
    for (int j = 0; j < G; ++j) g[j] = a.filtered ? g[G] * i[j] : decode(a.grad, spoiled ? 0 : values[j]) * factor;
  }
};

// The guide, and the scaled incoming gradient, at the pixel that is being finished.
struct Centre {
  Real i[G], g[G + 1];

  DEVICE Centre(const Arguments& a, Pixel p, bool with_gradient, bool any_spoiled) : g{} {
#pragma unroll
    for (int j = 0; j < G; ++j) i[j] = clean_at(a.guide, p, j);
    if (with_gradient) Upstream::at(a, p, any_spoiled).scaled(a, p, i, g);
  }
};

// Fits the incoming gradient, and the input once more.
struct SolveBackward : Base {
  static constexpr int MOMENTS = Observation<FULL>::MOMENTS, PLANES = MOMENTS + G + 1, SQUARES = G, SIGNALS = FULL;
  static DEVICE constexpr int signal(int) { return MOMENTS - 1; }
  struct Sources {
    Observation<FULL> observation;
    Upstream upstream;
  };
  // An eps that all rows share has its gradient summed down each tile.
  Real to_eps[G] = {};

  using Base::Base;

  DEVICE Sources fetch(Pixel p) const { return {Observation<FULL>::at(a, p), a.averaged ? Upstream::at(a, p, any_spoiled) : Upstream{}}; }

  DEVICE Planes<Real, PLANES> terms(const Sources& sources, Pixel p) const {
    Planes<Real, PLANES> terms{};
    Real i[G];
    sources.observation.moments(a, i, terms.values);
    if (a.averaged) sources.upstream.scaled(a, p, i, terms.values + MOMENTS);
    return terms;
  }

  DEVICE void finish(Planes<Real, PLANES> means, Pixel p) {
    const Real inverse = normalise(a, p, means.values, MOMENTS), w = weight_at(a, p);
    Real* const moments = means.values + MOMENTS;
    if (!a.averaged) Upstream::at(a, p, any_spoiled).scaled(a, p, means.values, moments);
    const Fit fit(a, p, means.values);
    Real u[G + 1];
    fit.solve(moments, u);
#pragma unroll
    for (int k = 0; k <= G; ++k) {
      if (WEIGHTED && a.averaged) u[k] = u[k] * (w * inverse);
      store_plane(a.output, p, k, u[k]);
    }
    if constexpr (FULL) {
      Real ab[G + 1];
      fit.solve(means.values + G + TRIANGLE, ab);
      if (a.to_eps.data) gradient_of_eps(p, ab, u, inverse);
      if (a.all_planes) store_products(p, ab, u, w);
      if (WEIGHTED && a.all_planes) store_for_weights(p, fit, ab, u, moments);
    }
  }

  DEVICE void gradient_of_eps(Pixel p, const Real* ab, const Real* u, Real inverse) {
    const Real factor = WEIGHTED && inverse > Real(0.0) ? -mass(a, p) * reciprocal(inverse) : -mass(a, p);
#pragma unroll
    for (int j = 0; j < G; ++j) {
      if (a.eps_by_row) store_plane(a.to_eps, p, j, factor * u[j] * ab[j]);
      else to_eps[j] = fma(factor * u[j], ab[j], to_eps[j]);
    }
  }

  DEVICE void store_products(Pixel p, const Real* ab, const Real* u, Real w) const {
#pragma unroll
    for (int j = 0; j < G; ++j) {
      store_plane(a.output, p, D + j, fma(ab[j], u[G], u[j] * ab[G]));
#pragma unroll
      for (int k = 0; k <= j; ++k) store_plane(a.output, p, T + pair(j, k), fma(u[j], ab[k], ab[j] * u[k]));
      store_plane(a.output, p, SLOPES + j, WEIGHTED ? w * ab[j] : ab[j]);
    }
  }

  DEVICE void store_for_weights(Pixel p, const Fit& fit, const Real* ab, const Real* u, const Real* moments) const {
    Real e = u[G] * ab[G], own = Real(0.0);
#pragma unroll
    for (int j = 0; j < G; ++j) e = fma(u[j] * fit.eps[j], ab[j], e);
    if (a.result.data) {
      const Centre centre(a, p, true, any_spoiled);
      e = fma(centre.g[G], clean_at(a.result, p, a.filtered ? 0 : G), e);
      own = ab[G] * moments[G];
#pragma unroll
      for (int j = 0; j < G; ++j) {
        if (!a.filtered) e = fma(centre.g[j], clean_at(a.result, p, j), e);
        own = fma(ab[j], moments[j], own);
      }
    }
    store_plane(a.output, p, E, e);
    store_plane(a.output, p, OWN, own);
  }

  DEVICE void end(Pixel band) const {
#pragma unroll
    for (int j = 0; j < G; ++j)
      if (FULL && a.to_eps.data && !a.eps_by_row) store_plane(a.to_eps, band, j, to_eps[j]);
  }
};

// Averages those planes into the gradients of the input, the guide and the weights.
struct ApplyBackward : Base {
  using Base::Base;
  static constexpr int PLANES = !FULL ? D : WEIGHTED ? OWN : E, SIGNALS = FULL ? 3 : 1;
  // c, the first of d, and the first slope.
  static DEVICE constexpr int signal(int k) { return k == 2 ? SLOPES : G + k; }
  using Sources = Planes<Real, PLANES>;

  DEVICE Sources fetch(Pixel p) const {
    Sources sources{};
#pragma unroll
    for (int k = 0; k < PLANES; ++k) sources.values[k] = load_plane(a.planes, p, k);
    return sources;
  }

  DEVICE Sources terms(const Sources& sources, Pixel) const { return sources; }

  DEVICE void finish(const Sources& planes, Pixel p) const {
    const Real* const means = planes.values;
    const Centre centre(a, p, FULL && a.filtered, any_spoiled);
    // Every load comes before the first store, so that none waits for another.
    const Real input = FULL ? clean_at(a.input, p) : Real(0.0);
    const Real m = mass(a, p), w = weight_at(a, p), fitted_g = affine(means, centre.i);
    if (a.output.data) store(a.output, p, 0, (WEIGHTED ? m * w : m) * fitted_g);
    if constexpr (FULL) {
      Real to_weight = Real(0.0);
#pragma unroll
      for (int j = 0; j < G; ++j) {
        Real t_i = means[T + pair(j, 0)] * centre.i[0];
#pragma unroll
        for (int k = 1; k < G; ++k) t_i = fma(means[T + pair(j, k)], centre.i[k], t_i);
        const Real through_fit = fma(means[j], input, -means[D + j]) - t_i;
        if (a.to_guide.data) store(a.to_guide, p, j, m * fma(means[SLOPES + j], centre.g[G], WEIGHTED ? w * through_fit : through_fit));
        if (WEIGHTED) to_weight = fma(-fma(Real(0.5), t_i, means[D + j]), centre.i[j], to_weight);
      }
      if constexpr (WEIGHTED)
        if (a.to_weights.data) store(a.to_weights, p, 0, m * (fma(input, fitted_g, to_weight) - means[PLANES - 1] + load_plane(a.planes, p, OWN)));
    }
  }
};

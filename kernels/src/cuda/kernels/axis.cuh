// One direction of the image, extended beyond its ends by the border rule.

struct Line {
  Axis axis;
  Border border;
  bool mean;

  // Reflection does not repeat the end pixels. With one pixel there is nothing else to repeat.
  DEVICE int skip() const { return border == REFLECT && axis.len > 1; }
  DEVICE int period() const { return 2 * (axis.len - skip()); }

  // A wide pass sums this many positions of a row, which start so many before the image. They hold a whole period if a window does.
  DEVICE int margin() const { return border == SHRINK ? 0 : axis.radius; }
  DEVICE int extended() const { return axis.len + 2 * margin() + (axis.turns > 0 ? axis.len : 0); }

  // The pixel seen at `position`, or -1.
  DEVICE int pixel(int position) const {
    if (within(position, axis.len)) return position;
    if (border == SHRINK) return -1;
    const int phase = position % period() + (position % period() < 0 ? period() : 0);
    return within(phase, axis.len) ? phase : period() - phase - 1 + skip();
  }

  // How often a mirrored period holds `pixel`.
  DEVICE int repeats(int pixel) const { return skip() && (pixel == 0 || pixel == axis.len - 1) ? 1 : 2; }

  // The length of the cut window around `pixel`.
  DEVICE int count(int pixel) const { return min(pixel, axis.radius) + min(axis.len - 1 - pixel, axis.radius) + 1; }

  DEVICE int side(int pixel) const { return border == SHRINK ? count(pixel) : 2 * axis.radius + 1; }

  // What the window sum at `pixel` is multiplied by.
  DEVICE Real scale(int pixel) const {
    if (border != SHRINK || !mean || count(pixel) == 2 * axis.radius + 1) return Real(axis.inverse_side);
    return reciprocal(Real(count(pixel)));
  }

  // The `m` of docs/derivation.md, and its inverse.
  DEVICE Real mass(int pixel) const {
    if (border == SHRINK && mean) return Real(count(pixel));
    return repeats(pixel) == 1 ? Real(0.5) : Real(1.0);
  }
  DEVICE Real inverse_mass(int pixel) const {
    if (border == SHRINK) return scale(pixel);
    return repeats(pixel) == 1 ? Real(2.0) : Real(1.0);
  }
};

// The mean of a window of this `area`, whose reciprocal is about `scale`. The rounding of `scale` would shift every
// variance by a share of the mean's square, so where f32 fits a guide it is made up for.
template <class Program>
DEVICE Real mean_of(Real sum, Real scale, float area) {
  if constexpr (sizeof(Real) > 4 || Program::SQUARES == 0) return sum * scale;
  else return fma(sum, scale, sum * (scale * fma(-scale, Real(area), Real(1.0))));
}

// The largest power of two that is no larger than `side`, nor than `most`, which is one.
DEVICE int run_within(int side, int most) { return min(1 << (31 - __clz(side)), most); }

DEVICE Line rows_of(const Arguments& a) { return {a.y, a.border, a.mean != 0}; }
DEVICE Line columns_of(const Arguments& a) { return {a.x, a.border, a.mean != 0}; }
#if COLUMNS > 1
DEVICE Real mass(const Arguments&, Pixel p) { return p.mass; }
DEVICE Real inverse_mass(const Arguments&, Pixel p) { return p.inverse_mass; }
#else
DEVICE Real mass(const Arguments& a, Pixel p) { return rows_of(a).mass(p.y) * columns_of(a).mass(p.x); }
DEVICE Real inverse_mass(const Arguments& a, Pixel p) { return rows_of(a).inverse_mass(p.y) * columns_of(a).inverse_mass(p.x); }
#endif

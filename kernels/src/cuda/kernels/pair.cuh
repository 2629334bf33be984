// A number as the sum of two floats, which is good to about 46 bits (Dekker, 1971; Knuth's two-sum).
// An operation takes 7 to 18 instructions. Where f64 runs at 1/32 or 1/64 of the rate, that is cheaper.
//
// The `_rn` functions keep the compiler from fusing a product into a sum, which would lose its error.

struct alignas(8) Pair {
  float high, low;

  Pair() = default;
  DEVICE Pair(float high, float low) : high(high), low(low) {}
  DEVICE explicit Pair(float value) : high(value), low(0) {}
  DEVICE explicit Pair(int value) : high(float(value)), low(float(value - int(high))) {}
  DEVICE explicit Pair(double value) : high(float(value)), low(float(value - high)) {}
  DEVICE explicit operator float() const { return high; }
  DEVICE explicit operator f64() const { return f64(high) + f64(low); }
  DEVICE Pair operator-() const { return {-high, -low}; }
};

// The same number, with all that `high` can hold moved into it.
DEVICE Pair tidy(Pair x) {
  const float high = __fadd_rn(x.high, x.low);
  return {high, __fadd_rn(x.low, __fadd_rn(x.high, -high))};
}

DEVICE Pair untidy_product(Pair a, Pair b) {
  const float high = __fmul_rn(a.high, b.high);
  return {high, fmaf(a.low, b.high, fmaf(a.high, b.low, fmaf(a.high, b.high, -high)))};
}

DEVICE Pair operator+(Pair a, Pair b) {
  const float high = __fadd_rn(a.high, b.high), of_b = __fadd_rn(high, -a.high);
  const float error = __fadd_rn(__fadd_rn(a.high, __fadd_rn(of_b, -high)), __fadd_rn(b.high, -of_b));
  return tidy({high, __fadd_rn(error, __fadd_rn(a.low, b.low))});
}

DEVICE Pair operator-(Pair a, Pair b) { return a + -b; }
DEVICE Pair operator*(Pair a, Pair b) { return tidy(untidy_product(a, b)); }
DEVICE Pair fma(Pair a, Pair b, Pair c) { return untidy_product(a, b) + c; }
DEVICE bool operator<(Pair a, Pair b) { return a.high < b.high; }
DEVICE bool operator>(Pair a, Pair b) { return b < a; }
DEVICE bool operator<=(Pair a, Pair b) { return a.high <= b.high; }
DEVICE Pair fmax(Pair a, Pair b) { return a > b ? a : b; }
DEVICE Pair fabs(Pair x) { return x.high < 0.0f ? -x : x; }
DEVICE bool isfinite(Pair x) { return isfinite(x.high); }
DEVICE Pair rough_reciprocal(Pair x) { return Pair(rough_reciprocal(x.high)); }

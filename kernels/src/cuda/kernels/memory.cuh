// Bounds, tiles, and reading and writing tensors of any floating-point kind and strides.

using Real = REAL;

// Every bounds check is one of these three, so that the tests can remove each in turn.
DEVICE bool within(i64 index, i64 len) { return index >= 0 && index < len; }
DEVICE bool is_pixel(int index) { return index >= 0; }
DEVICE int at_most(i64 value, int limit) { return value < limit ? int(value) : limit; }

// Neighbouring pixels of a row, which a thread reads or writes in one instruction.
template <class T>
struct alignas(sizeof(T) * COLUMNS < 16 ? sizeof(T) * COLUMNS : 16) Pack {
  T values[COLUMNS];
};

struct Pixel {
  i64 n, c;
  int y, x;
#if COLUMNS > 1
  // This is pixel `part` of the pack that starts at `x`. A pack that is not present reads as zeros,
  // and is not written. Stores wait in `staged` for the pack's last part.
  int part;
  bool present;
  Pack<Real>* staged;
  Real mass, inverse_mass;
#endif
};

// The pixels of one plane that a block computes in one go.
struct Tile {
  i64 n, c;
  int band, top, bottom, left, right;

  DEVICE Tile(const Tiling& tiling, i64 index, int height, int width) {
    const i64 per_plane = i64(tiling.bands) * tiling.strips, plane = index / per_plane, place = index % per_plane;
    n = plane / tiling.channels, c = plane % tiling.channels;
    band = int(place / tiling.strips);
    top = band * tiling.height;
    left = int(place % tiling.strips) * tiling.width;
    bottom = at_most(i64(top) + tiling.height, height);
    right = at_most(i64(left) + tiling.width, width);
  }

  DEVICE Pixel at(int y, int x) const { return {n, c, y, x}; }
};

// A grid has a limited size, so a block may take several tiles.
#define FOR_EACH_TILE(index, a) REPEAT(i64 index = blockIdx.x, within(index, a.tiling.tiles), index += gridDim.x)

DEVICE char* address(const View& view, Pixel p, int map) {
  return view.data + (p.n * view.sample + p.c * view.channel + p.x * view.column) + p.y * view.row + map * view.map;
}

// Without `PACKS`, the pixel is read by itself.
template <class T, bool PACKS = true>
DEVICE T read_pixel(const View& view, Pixel p, int map) {
  const char* const from = address(view, p, map);
#if COLUMNS > 1
  const char* const zeros = ZEROS;
  if (PACKS) return read_part<Pack<T>>(p.present ? from : zeros, p.part);
#endif
  return read<T>(from);
}

// A value's bits. Decoding is a step of its own, so that a row's loads are all under way before
// the first is waited for.
using Raw = unsigned long long;

template <bool PACKS = true>
DEVICE Raw fetch(const View& view, Pixel p, int map = 0) {
  if (view.kind == F32) return read_pixel<unsigned, PACKS>(view, p, map);
  return view.kind == F64 ? read_pixel<Raw, PACKS>(view, p, map) : read_pixel<unsigned short, PACKS>(view, p, map);
}

DEVICE unsigned float_bits(Kind kind, Raw raw) {
  const unsigned low = unsigned(raw);
  return kind == F32 ? low : kind == BF16 ? low << 16 : __float_as_uint(half_to_float((unsigned short)low));
}

DEVICE Real decode(const View& view, Raw raw) {
  if (view.kind == F64) return Real(__longlong_as_double(i64(raw)));
  return Real(__uint_as_float(float_bits(view.kind, raw)));
}

// Looking at the exponent costs no floating-point operation.
DEVICE bool is_finite(Kind kind, Raw raw) {
  const Raw exponent = kind == F64 ? 0x7ffull << 52 : kind == F32 ? 0xffu << 23 : kind == BF16 ? 0xffu << 7 : 0x1fu << 10;
  return (raw & exponent) != exponent;
}

// The value, or zero after setting `bad` if it is not finite.
DEVICE Real screen(const View& view, Raw raw, bool& bad) {
  const bool finite = is_finite(view.kind, raw);
  bad |= !finite;
  return decode(view, finite ? raw : 0);
}

DEVICE Real load(const View& view, Pixel p, int map = 0) { return decode(view, fetch(view, p, map)); }

// Adds `value` to its pack, and returns whether that is now to be written.
template <class T>
DEVICE bool stage(const View& view, Pixel p, int map, T value, Pack<T>& pack) {
#if COLUMNS > 1
  p.staged[view.first_slot + map].values[p.part] = value;
  if (p.part < COLUMNS - 1) return false;
  pack = p.staged[view.first_slot + map];
  return p.present;
#else
  pack = {value};
  return true;
#endif
}

// For the buffers between kernels, whose kind is known.
template <class T = Real>
DEVICE T load_plane(const View& view, Pixel p, int map = 0) { return read_pixel<T>(view, p, map); }
template <class T>
DEVICE void store_plane(const View& view, Pixel p, int map, T value) {
  Pack<T> pack;
  if (stage(view, p, map, value, pack)) write(address(view, p, map), pack);
}

DEVICE unsigned short half_bits(Kind kind, float value) {
  // bf16 rounds to nearest, ties to even. The carry must not turn a NaN into a number.
  const unsigned bits = __float_as_uint(value);
  const unsigned brain = value != value ? 0x7fc0u : (bits + 0x7fffu + (bits >> 16 & 1)) >> 16;
  return kind == F16 ? float_to_half(value) : (unsigned short)brain;
}

DEVICE void store(const View& view, Pixel p, int map, Real value) {
  Pack<Real> pack;
  if (!stage(view, p, map, value, pack)) return;
  const auto write_as = [&](auto convert) {
    Pack<decltype(convert(value))> converted;
#pragma unroll
    for (int k = 0; k < COLUMNS; ++k) converted.values[k] = convert(pack.values[k]);
    write(address(view, p, map), converted);
  };
  if (view.kind == F64) write_as([](Real x) { return f64(x); });
  else if (view.kind == F32) write_as([](Real x) { return float(x); });
  else write_as([&](Real x) { return half_bits(view.kind, float(x)); });
}

// A forward pass that makes a NaN writes its call's token to the flag, which therefore needs no
// clearing. If the flag held the token by chance, the backward pass would only take longer.
DEVICE void raise_flag(const Arguments& a) {
  if (a.flag.data) write_flag(a.flag.data, a.token);
}
DEVICE bool may_be_spoiled(const Arguments& a) { return !a.flag.data || read<i64>(a.flag.data) == a.token; }

// Whether the result at `p` passes no gradient. The mask has been written only if `any` may be spoiled.
DEVICE bool is_spoiled(const Arguments& a, Pixel p, bool any) {
#if COLUMNS > 1
  p.present &= any;
  return load_plane<unsigned char>(a.spoiled, p);
#else
  return any && load_plane<bool>(a.spoiled, p);
#endif
}

// The arguments, with what a packed variant has compiled in as constants.
DEVICE Arguments specialised(Arguments a) {
#if PACKED
  constexpr Kind WORKING = sizeof(Real) == 4 ? F32 : F64;
  a.guide.kind = GUIDE_KIND, a.planes.kind = WORKING, a.planes.column = sizeof(Real);
  a.input.kind = a.grad.kind = a.output.kind = INPUT_KIND;
  a.to_guide.kind = a.to_guide.kind == GUIDE_KIND ? GUIDE_KIND : WORKING;
  a.output.first_slot = 0, a.to_guide.first_slot = 1;
  a.eps.data = a.to_eps.data = a.known.data = nullptr;
  a.border = BORDER, a.x.radius = RADIUS;
  a.mean = a.filtered = a.averaged = 1, a.all_planes = FULL;
#endif
  return a;
}

// 1 / x. The packed kernels take Newton's steps, since a division would branch.
DEVICE Real reciprocal(Real x) {
#if PACKED
  Real guess = rough_reciprocal(x);
#pragma unroll
  for (int step = 0; step < NEWTON_STEPS; ++step) guess = fma(guess, fma(-x, guess, Real(1.0)), guess);
  return guess;
#else
  return Real(1.0) / x;
#endif
}

DEVICE Real not_a_number() { return Real(__longlong_as_double(0x7ff8ll << 48)); }

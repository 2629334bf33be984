// The one argument of every kernel. It mirrors arguments.rs, which has each field's meaning, and
// variant.rs appends assertions that the two layouts agree.

using i64 = long long;
using f64 = double;

enum Kind : int { F16, BF16, F32, F64, U8, I64 };
enum Border : int { SHRINK, REFLECT, SYMMETRIC };

struct View {
  char* data;
  i64 sample, channel, map, row, column, bytes;
  Kind kind;
  int first_slot;
};

struct Axis {
  int len, radius;
  double turns, inverse_side;
};

struct Taps {
  int source, target;
  i64 step, start, denominator;
  double inverse_denominator;
};

struct Places {
  int count, among;
  i64 first, step;
};

struct Tiling {
  i64 tiles, channels;
  int bands, strips, height, width;
};

struct Arguments {
  View guide, input, eps, weights, largest, inverse, spoiled, grad, result, planes, prefix;
  View output, known, to_guide, to_eps, to_weights, flag;
  View standards, low, pixels, maps, shares, partial, totals;
  Tiling tiling;
  Axis y, x;
  Taps rows, columns;
  Places guide_in_image[2], guide_in_cells[2], output_in_guide[2], output_in_cells[2];
  float statistics[3][2];
  int samples, channels, parts, classes;
  i64 token;
  double fixed_eps, least_weight;
  Border border;
  int features, members, mean, adjoint, filtered, averaged, all_planes, eps_by_row, adding;
};

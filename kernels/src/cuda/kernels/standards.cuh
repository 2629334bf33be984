// The mean and the deviation of each band of the image, as cpu/enlarge/standards.rs has them.

// A band's mean, one over its deviation, and its least and its largest sample that count.
enum { MEAN, SCALE, LOWEST, HIGHEST };

DEVICE Quad standard(const Arguments& a, i64 n, int band) {
  if (a.standards.data) return quad(a.standards, {n, band, 0, 0}, 0);
  return {a.statistics[band % 3][0], a.statistics[band % 3][1]};
}

constexpr int SIDE = int(SAMPLES), TURNS = int(GROUPS);

DEVICE int sample_place(int k, int len) {
  const int place = int((2 * min(k, SIDE - 1 - k) + 1) * i64(len) / (2 * SIDE));
  return k < SIDE / 2 ? place : len - 1 - place;
}

// A block takes a band. Its second map in `standards` is the count of the samples that move it.
struct Standards : Parameters {
  // The threads of a group lie this far apart. Then how many it has, and the samples of each.
  static constexpr int ALL = TURNS * TURNS, LANES = THREADS / ALL, ACROSS = SIDE / TURNS, EACH = (ACROSS * ACROSS + LANES - 1) / LANES;
  float ends[3][2][THREADS];
  f64 sums[3][THREADS];

  // The least and the largest value between two that every group reaches, or that `any` does.
  DEVICE void extremes(int round, const float (&values)[EACH], f64 above, f64 below, bool any, float (&found)[2]) {
    const float infinity = __uint_as_float(0x7f800000u);
    float own[2] = {infinity, -infinity};
    UNROLL for (int k = 0; k < EACH; ++k) {
      const bool counts = any ? values[k] >= above && values[k] <= below : values[k] > above && values[k] < below;
      if (counts) own[0] = fminf(own[0], values[k]), own[1] = fmaxf(own[1], values[k]);
    }
    ends[round][0][threadIdx.x] = own[0], ends[round][1][threadIdx.x] = own[1];
    __syncthreads();
    UNROLL for (int group = 0; group < ALL; ++group) {
      float least = infinity, largest = -infinity;
      UNROLL for (int at = group; at < THREADS; at += ALL) least = fminf(least, ends[round][0][at]), largest = fmaxf(largest, ends[round][1][at]);
      found[0] = group == 0 ? least : any ? fminf(found[0], least) : fmaxf(found[0], least);
      found[1] = group == 0 ? largest : any ? fmaxf(found[1], largest) : fminf(found[1], largest);
    }
  }

  DEVICE void run(const Arguments& a, unsigned index) {
    const Area tile(a.tiling, index, 1, 1);
    const int group = threadIdx.x % ALL;
    float values[EACH], bulks[2][2], inliers[2];
    UNROLL for (int k = 0; k < EACH; ++k) {
      const int at = k * LANES + threadIdx.x / ALL, y = at / ACROSS * TURNS + group / TURNS, x = at % ACROSS * TURNS + group % TURNS;
      const Pixel p = tile.at(sample_place(y, a.guide_in_image[0].among), sample_place(x, a.guide_in_image[1].among));
      values[k] = y < SIDE ? value_at(a.guide, p) : not_a_number();
    }
    f64 low = -1e300, high = 1e300;
    extremes(0, values, low, high, false, bulks[0]);
    extremes(1, values, bulks[0][0], bulks[0][1], false, bulks[1]);
    UNROLL for (int k = 0; k < 2; ++k) {
      const f64 slack = parameters[FENCE] * (f64(bulks[k][1]) - bulks[k][0]);
      if (bulks[k][1] > bulks[k][0]) low = max(low, bulks[k][0] - slack), high = min(high, bulks[k][1] + slack);
    }
    extremes(2, values, low, high, true, inliers);

    const f64 origin = inliers[1] >= inliers[0] ? inliers[1] : 0.0f;
    f64 count = 0.0, sum = 0.0, squares = 0.0;
    UNROLL for (int k = 0; k < EACH; ++k) {
      const f64 gap = values[k] - origin;
      if (values[k] >= inliers[0] && values[k] <= inliers[1]) count += 1.0, sum += gap, squares += gap * gap;
    }
    sums[0][threadIdx.x] = count, sums[1][threadIdx.x] = sum, sums[2][threadIdx.x] = squares;
    __syncthreads();
    if (!within(threadIdx.x, 1)) return;
    count = sum = squares = 0.0;
    REPEAT(int k = 0, k < THREADS, ++k) count += sums[0][k], sum += sums[1][k], squares += sums[2][k];
    const f64 gap = sum / max(count, 1.0), variance = squares / max(count, 1.0) - gap * gap;
    const float scale = variance > 0.0 ? float(1.0 / sqrt(variance)) : HUGE_CELL;
    store_plane(a.standards, tile.at(0, 0), 0, Quad{float(origin + gap), scale, inliers[0], inliers[1]});
    store_plane(a.standards, tile.at(0, 0), 1, Quad{variance > 0.0 ? float(count) : 0.0f});
  }
};

// Sums across the threads of a block.

// Each thread contributes one column. Running totals restart in each segment of columns, so one
// thread can form them serially, and their rounding error is that of a short sum.
template <class T, int N>
struct Across {
  static constexpr int SEGMENT = sizeof(T) == 4 ? 8 : 16, SEGMENTS = THREADS / SEGMENT;
  // One spare slot after each segment puts the threads that walk them on different banks.
  static constexpr int SLOTS = SEGMENTS * (SEGMENT + 1);

  T totals[N > 0 ? N : 1][SLOTS];
  int bad[SLOTS];

  static DEVICE int slot(int column) { return column + column / SEGMENT; }

  template <class U>
  static DEVICE void accumulate(U* segment) {
    U total = segment[0];
#pragma unroll
    for (int k = 1; k < SEGMENT; ++k) segment[k] = total = total + segment[k];
  }

  // Every thread of the block must call this.
  DEVICE void share(const Planes<T, N>& column) {
    __syncthreads();  // The last row has been read.
#pragma unroll
    for (int k = 0; k < N; ++k) totals[k][slot(threadIdx.x)] = column.values[k];
    bad[slot(threadIdx.x)] = column.bad;
    __syncthreads();
    REPEAT(int job = threadIdx.x, within(job, (N + 1) * SEGMENTS), job += THREADS) {
      const int plane = job / SEGMENTS, start = job % SEGMENTS * (SEGMENT + 1);
      if (within(plane, N)) accumulate(&totals[plane][start]);
      else accumulate(&bad[start]);
    }
    __syncthreads();
  }

  // What `sum` subtracts from plane `k`, and so has the rounding of.
  DEVICE T before(int first, int k) const { return first % SEGMENT > 0 ? totals[k][slot(first - 1)] : T(0.0); }

  // The sum of the columns from `first` to `last`, both included.
  DEVICE Planes<T, N> sum(int first, int last) const {
    Planes<T, N> sum;
    const bool partial = first % SEGMENT > 0;
#pragma unroll
    for (int k = 0; k < N; ++k) sum.values[k] = partial ? totals[k][slot(last)] - totals[k][slot(first - 1)] : totals[k][slot(last)];
    sum.bad = bad[slot(last)] - (partial ? bad[slot(first - 1)] : 0);
    REPEAT(int segment = first / SEGMENT, segment < last / SEGMENT, ++segment) {
      const int end = segment * (SEGMENT + 1) + SEGMENT - 1;
#pragma unroll
      for (int k = 0; k < N; ++k) sum.values[k] = sum.values[k] + totals[k][end];
      sum.bad += bad[end];
    }
    return sum;
  }
};

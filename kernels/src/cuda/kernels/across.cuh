// Sums across the threads of a block, which never subtract.

// Each thread contributes one column. The columns are cut into runs that are no longer than a window, so a window is the
// tail of one run, some whole runs, and the head of another. One thread sums the runs of a segment serially.
template <class T, int N>
struct Across {
  static constexpr int SEGMENT = sizeof(T) == 4 ? 8 : 16, SEGMENTS = THREADS / SEGMENT;
  // One spare slot after each segment puts the threads that walk them on different banks.
  static constexpr int SLOTS = SEGMENTS * (SEGMENT + 1);

  T totals[N > 0 ? N : 1][SLOTS];
  int bad[SLOTS];

  static DEVICE int slot(int column) { return column + column / SEGMENT; }

  template <bool BACKWARDS, class U>
  static DEVICE void accumulate(U* segment, int run) {
    U total = segment[BACKWARDS ? SEGMENT - 1 : 0];
#pragma unroll
    for (int k = 1; k < SEGMENT; ++k) {
      U& value = segment[BACKWARDS ? SEGMENT - 1 - k : k];
      value = total = (k & (run - 1) ? total : U(0.0)) + value;
    }
  }

  // Leaves the tails of the runs, or else their heads. No other thread may still be reading this one's slot.
  template <bool BACKWARDS>
  DEVICE void scan(const Planes<T, N>& column, int run) {
#pragma unroll
    for (int k = 0; k < N; ++k) totals[k][slot(threadIdx.x)] = column.values[k];
    bad[slot(threadIdx.x)] = column.bad;
    __syncthreads();
    REPEAT(int job = threadIdx.x, within(job, (N + 1) * SEGMENTS), job += THREADS) {
      const int plane = job / SEGMENTS, start = job % SEGMENTS * (SEGMENT + 1);
      if (within(plane, N)) accumulate<BACKWARDS>(&totals[plane][start], run);
      else accumulate<BACKWARDS>(&bad[start], run);
    }
    __syncthreads();
  }

  // Returns the sum from this thread's column to the end of its run. Every thread of the block must call this.
  DEVICE Planes<T, N> share(const Planes<T, N>& column, int run) {
    __syncthreads();  // The last row has been read.
    scan<true>(column, run);
    Planes<T, N> tail;
#pragma unroll
    for (int k = 0; k < N; ++k) tail.values[k] = totals[k][slot(threadIdx.x)];
    tail.bad = bad[slot(threadIdx.x)];
    scan<false>(column, run);
    return tail;
  }

  // Adds the columns from `first`, which starts a run, to `last`.
  DEVICE void add(Planes<T, N>& sum, int first, int last, int run) const {
    REPEAT(int start = first, start <= last, start += run) {
      const int end = slot(min(start + run - 1, last));
#pragma unroll
      for (int k = 0; k < N; ++k) sum.values[k] = sum.values[k] + totals[k][end];
      sum.bad += bad[end];
    }
  }
};

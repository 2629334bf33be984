// What the kernels need from a GPU, on a processor. A runner defines `__syncthreads` and the state
// below, and calls `kernel` once for each thread.
#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#define KERNEL static
#define DEVICE inline

struct Index {
  unsigned x;
};
static thread_local Index threadIdx, blockIdx, gridDim;

// A runner gives each block `SHARED_BYTES`, filled with NaN.
constexpr size_t SHARED_BYTES = 48 << 10;
static void* shared_memory(size_t bytes);
static void __syncthreads();

template <class T>
T& block_shared() {
  static_assert(sizeof(T) <= SHARED_BYTES, "more than any GPU gives a block without being asked");
  return *static_cast<T*>(shared_memory(sizeof(T)));
}

template <class To, class From>
To bits_as(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  memcpy(static_cast<void*>(&to), &from, sizeof to);
  return to;
}

#ifndef COUNT
inline void touch(const char*, size_t, bool) {}
#define REPEAT(start, condition, step) for (start; condition; step)
#endif

template <class T>
T read(const char* address) {
  touch(address, sizeof(T), false);
  return *reinterpret_cast<const T*>(address);
}
template <class T>
void write(char* address, T value) {
  touch(address, sizeof(T), true);
  *reinterpret_cast<T*>(address) = value;
}

template <class T>
T unqualified(T);
template <class Pack>
auto read_part(const char* address, int part) {
  if (reinterpret_cast<size_t>(address) % alignof(Pack)) abort();
  return read<decltype(unqualified(Pack().values[0]))>(address + part * sizeof(Pack().values[0]));
}
inline void write_flag(char* address, long long value) {
  touch(address, sizeof value, true);
  __atomic_store_n(reinterpret_cast<long long*>(address), value, __ATOMIC_RELAXED);
}

alignas(16) static const char ZEROS[32] = {};

// Lanes meet at a barrier. Two sets of places take turns, so that one barrier is enough.
struct Warp {
  struct Memory {
    unsigned long long places[2][32];
    unsigned char turns[32];
  }& memory;

  template <class T>
  T from_lane(T value, int lane) const {
    unsigned long long* const places = memory.places[++memory.turns[threadIdx.x] % 2];
    memcpy(places + threadIdx.x, &value, sizeof value);
    __syncthreads();
    memcpy(static_cast<void*>(&value), places + (lane & 31), sizeof value);
    return value;
  }
  template <class T>
  T from_offset(T value, int offset) const { return from_lane(value, threadIdx.x + offset < 32 ? threadIdx.x + offset : threadIdx.x); }
};
inline Warp this_warp() { return {block_shared<Warp::Memory>()}; }

// As rough as a GPU's.
inline float rough_reciprocal(float x) { return bits_as<float>(bits_as<unsigned>(1 / x) & ~1u); }
inline double rough_reciprocal(double x) { return bits_as<double>(bits_as<unsigned long long>(1 / x) >> 32 << 32); }

// These are never fused with another operation.
inline float rounded(volatile float value) { return value; }
inline float __fadd_rn(float a, float b) { return rounded(a) + rounded(b); }
inline float __fmul_rn(float a, float b) { return rounded(a * b); }

template <class T>
T min(T a, T b) { return a < b ? a : b; }
template <class T>
T max(T a, T b) { return a > b ? a : b; }

inline unsigned __float_as_uint(float value) { return bits_as<unsigned>(value); }
inline float __uint_as_float(unsigned bits) { return bits_as<float>(bits); }
inline double __longlong_as_double(long long bits) { return bits_as<double>(bits); }
inline long long __double_as_longlong(double value) { return bits_as<long long>(value); }
inline int __clz(int value) { return __builtin_clz(value); }
inline float half_to_float(unsigned short half) { return bits_as<_Float16>(half); }
inline unsigned short float_to_half(float value) { return bits_as<unsigned short>(_Float16(value)); }

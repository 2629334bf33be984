// What the kernels need from a GPU. host/device.h gives the same names on a processor.
#ifdef __CUDACC_RTC__

// The second bound sets the budget of registers: 128 for the small kernels, so that more blocks run
// at once, and all 255 for the others. Left to itself, the assembler spills to fit one more block.
#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, SMALL ? 512 / THREADS : 1)
#define DEVICE __device__ __forceinline__

// Every loop that is not unrolled is written so, which is how its instructions are counted.
#define REPEAT(start, condition, step) _Pragma("unroll 1") for (start; condition; step)

// NVRTC has no stddef.h.
#define offsetof(type, field) __INTADDR__(&((type*)0)->field)

template <class T>
DEVICE T& block_shared() {
  __shared__ T memory;
  return memory;
}

// Every access to global memory goes through these, which is where the host counts it.
template <class T>
DEVICE T read(const char* address) { return *reinterpret_cast<const T*>(address); }
template <class T>
DEVICE void write(char* address, T value) { *reinterpret_cast<T*>(address) = value; }
// One value of a pack that this kernel does not write. Reading all its values takes one instruction for
// each 16 bytes, since equal statements are merged. In plain C++ the compiler would split them again.
template <class Pack>
DEVICE auto read_part(const char* address, int part) {
  unsigned words[8];
  if constexpr (sizeof(Pack) == 2) asm("ld.global.nc.u16 %0, [%1];" : "=r"(words[0]) : "l"(address));
  if constexpr (sizeof(Pack) == 4) asm("ld.global.nc.b32 %0, [%1];" : "=r"(words[0]) : "l"(address));
  if constexpr (sizeof(Pack) == 8) asm("ld.global.nc.v2.b32 {%0, %1}, [%2];" : "=r"(words[0]), "=r"(words[1]) : "l"(address));
#pragma unroll
  for (int k = 0; k + 4 <= int(sizeof(Pack)) / 4; k += 4)
    asm("ld.global.nc.v4.b32 {%0, %1, %2, %3}, [%4];"
        : "=r"(words[k]), "=r"(words[k + 1]), "=r"(words[k + 2]), "=r"(words[k + 3])
        : "l"(address + 4 * k));
  Pack pack;
  memcpy(&pack, words, sizeof pack);
  return pack.values[part];
}
// Several threads may write the same value.
DEVICE void write_flag(char* address, long long value) { write(address, value); }

// What a pixel that is not there is read from.
__device__ __align__(16) char ZEROS[32] = {};

// The 32 threads of a block that has no more. All must call together.
struct Warp {
  template <class T>
  DEVICE T from_lane(T value, int lane) const { return __shfl_sync(~0u, value, lane); }
  // Past either end, a lane gets its own value.
  template <class T>
  DEVICE T from_offset(T value, int offset) const { return offset < 0 ? __shfl_up_sync(~0u, value, -offset) : __shfl_down_sync(~0u, value, offset); }
};
DEVICE Warp this_warp() { return {}; }

// 1 / x to about 23 and 20 bits, without the branches of a division.
DEVICE float rough_reciprocal(float x) {
  asm("rcp.approx.ftz.f32 %0, %0;" : "+f"(x));
  return x;
}
DEVICE double rough_reciprocal(double x) {
  asm("rcp.approx.ftz.f64 %0, %0;" : "+d"(x));
  return x;
}

// NVRTC has no cuda_fp16.h without a toolkit.
DEVICE float half_to_float(unsigned short half) {
  float value;
  asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(half));
  return value;
}
DEVICE unsigned short float_to_half(float value) {
  unsigned short half;
  asm("cvt.rn.f16.f32 %0, %1;" : "=h"(half) : "f"(value));
  return half;
}

#endif

// A stand-in for libcuda.so.1. It runs nothing. It ends the process on a call that the real driver would refuse,
// keeps what each launch was given, and fails on request. It also gives libtorch a CUDA device with streams.
#include <c10/core/impl/DeviceGuardImplInterface.h>

#include <atomic>
#include <cstring>
#include <map>
#include <mutex>
#include <thread>

#define REQUIRE(condition) ((condition) ? void() : (fprintf(stderr, "the stand-in needs %s\n", #condition), abort()))

namespace {

// The number that names device 0 is not its index, so that the two cannot be mixed up.
constexpr int DEVICE = 40;
char primary_context, module;
std::atomic<bool> started, retained, held, holding;
std::atomic<int> capture_status, lost, allocations;
thread_local std::vector<void*> contexts;
thread_local int64_t current_stream;
// Whether this thread has queued work that it has not waited for.
thread_local bool queued;

// Mirrors `Seen` in driver.rs.
struct Seen {
  uint64_t blocks, threads, stream;
  char arguments[2048];
};
std::mutex mutex;
std::vector<Seen> launches;
std::map<std::string, int> failures;

int outcome(const char* function) {
  const std::lock_guard lock(mutex);
  const auto failure = failures.extract(function);
  if (failure && failure.mapped() == 700) lost = 700;
  return failure ? failure.mapped() : int(lost);
}

void require_context() { REQUIRE(contexts.size() == 1 && contexts[0] == &primary_context); }

struct Streams : c10::impl::NoOpDeviceGuardImpl<c10::kCUDA> {
  c10::Stream getStream(c10::Device device) const noexcept override { return c10::Stream(c10::Stream::UNSAFE, device, current_stream); }
  void* getStreamNativeHandle(const c10::Stream stream) const override { return reinterpret_cast<void*>(stream.id()); }
};
const c10::impl::DeviceGuardImplRegistrar registrar(c10::kCUDA, new Streams);

}  // namespace

extern "C" {

// What the tests call.
void fail_once(const char* function, int error) {
  const std::lock_guard lock(mutex);
  failures[function] = error;
}
void set_stream(int64_t stream) { current_stream = stream; }
void set_capture_status(int status) { capture_status = status; }
// While held, loading a module does not return.
void hold_loading(bool hold) { held = hold; }
bool is_holding() { return holding; }
bool has_context() { return !contexts.empty(); }
bool has_memory() { return allocations != 0; }
bool take_launch(Seen* seen) {
  const std::lock_guard lock(mutex);
  if (launches.empty()) return false;
  *seen = launches.front();
  launches.erase(launches.begin());
  return true;
}

int cuInit(unsigned flags) { return REQUIRE(flags == 0), started = true, outcome(__func__); }
// NVRTC asks for this, and does without.
int cuGetExportTable(const void**, const void*) { return 801; }
int cuDriverGetVersion(int* version) { return *version = 13020, 0; }
int cuGetErrorName(int error, const char** name) {
  *name = error == 700 ? "CUDA_ERROR_ILLEGAL_ADDRESS" : error == 200 ? "CUDA_ERROR_INVALID_IMAGE" : nullptr;
  return !*name;
}
int cuDeviceGetCount(int* count) { return REQUIRE(started), *count = 1, 0; }
int cuDeviceGet(int* device, int index) { return REQUIRE(started && index == 0), *device = DEVICE, 0; }
int cuDeviceGetName(char* name, int len, int device) { return REQUIRE(device == DEVICE), strncpy(name, "Stand-in", len), 0; }
int cuDeviceGetAttribute(int* value, int attribute, int device) {
  REQUIRE(device == DEVICE);
  return *value = std::map<int, int>{{75, 8}, {76, 6}, {87, 64}}.at(attribute), 0;
}
int cuDevicePrimaryCtxRetain(void** context, int device) {
  REQUIRE(device == DEVICE);
  const int error = outcome(__func__);
  if (!error) retained = true, *context = &primary_context;
  return error;
}
int cuCtxPushCurrent_v2(void* context) { return REQUIRE(retained), contexts.push_back(context), 0; }
int cuCtxPopCurrent_v2(void** context) { return require_context(), *context = contexts.back(), contexts.pop_back(), 0; }

int cuModuleLoadData(void** loaded, const unsigned char* image) {
  require_context();
  // A cubin is an ELF file, with its architecture in the flags.
  REQUIRE(memcmp(image, "\177ELF", 4) == 0 && (image[48] == 86 || image[49] == 86));
  for (; held; std::this_thread::yield()) holding = true;
  return *loaded = &module, outcome(__func__);
}
int cuModuleGetFunction(void** function, void* loaded, const char* name) {
  require_context();
  return REQUIRE(loaded == &module && std::string_view(name).starts_with("guided_filter_")), *function = &module + 1, outcome(__func__);
}
int cuMemAlloc_v2(void** address, size_t bytes) {
  require_context();
  REQUIRE(!capture_status && bytes > 0);
  if (const int error = outcome(__func__)) return error;
  return allocations += 1, *address = aligned_alloc(256, (bytes + 255) / 256 * 256), 0;
}
int cuMemFree_v2(void* address) { return require_context(), REQUIRE(!queued), allocations -= 1, free(address), 0; }
int cuMemcpyAsync(void* to, const void* from, size_t bytes, int64_t stream) {
  require_context();
  return REQUIRE(stream == current_stream), queued = true, memcpy(to, from, bytes), outcome(__func__);
}
int cuStreamSynchronize(int64_t stream) { return require_context(), REQUIRE(stream == current_stream), queued = false, outcome(__func__); }
int cuStreamIsCapturing(int64_t stream, int* status) {
  require_context();
  return REQUIRE(stream == current_stream), *status = capture_status, outcome(__func__);
}
int cuLaunchKernel(void* function, unsigned x, unsigned y, unsigned z, unsigned threads, unsigned rows, unsigned layers,
                   unsigned shared, uint64_t stream, void** parameters, void** extra) {
  require_context();
  REQUIRE(function == &module + 1 && x > 0 && y * z * rows * layers == 1 && shared == 0 && !extra);
  if (const int error = outcome(__func__)) return error;
  queued = true;
  Seen seen{x, threads, stream, {}};
  memcpy(seen.arguments, parameters[0], ARGUMENT_BYTES);
  const std::lock_guard lock(mutex);
  return launches.push_back(seen), 0;
}
}

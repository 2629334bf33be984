// The allocator of large outputs.
//
// malloc returns large blocks to the system when they are freed, and faulting a fresh one in costs
// more than filtering it. So large outputs get huge pages, and a few freed ones are kept for reuse.
#include <ATen/EmptyTensor.h>
#include <ATen/core/Tensor.h>
#include <c10/core/CPUAllocator.h>

#include <deque>
#include <mutex>

#include "bridge.h"

#ifdef __linux__
#include <pthread.h>
#include <sys/mman.h>

namespace {

constexpr size_t kSmallest = 2 << 20, kKept = 256 << 20;

struct Block {
  void* data;
  size_t bytes;
};

struct Pool final : c10::Allocator {
  // A child that was forked while another thread held the mutex would wait for ever.
  Pool() {
    constexpr auto unlock = [] { instance().mutex.unlock(); };
    pthread_atfork([] { instance().mutex.lock(); }, unlock, unlock);
  }

  c10::DataPtr allocate(size_t bytes) override {
    if (bytes < kSmallest) return c10::GetCPUAllocator()->allocate(bytes);
    if (bytes > kKept) return unkept(bytes);
    void* data = reuse(bytes);
    if (!data) {
      data = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
      TORCH_CHECK(data != MAP_FAILED, "out of memory for an output of ", bytes, " bytes");
      madvise(data, bytes, MADV_HUGEPAGE);
    }
    return {data, new Block{data, bytes}, &release, c10::Device(c10::kCPU)};
  }

  // From malloc, which a program can tell to keep freed memory.
  static c10::DataPtr unkept(size_t bytes) {
    void* const block = malloc(bytes + kSmallest);
    TORCH_CHECK(block, "out of memory for an output of ", bytes, " bytes");
    void* const data = reinterpret_cast<void*>((reinterpret_cast<uintptr_t>(block) | (kSmallest - 1)) + 1);
    madvise(data, bytes, MADV_HUGEPAGE);
    return {data, block, &free, c10::Device(c10::kCPU)};
  }

  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }

  // Never destroyed, since a tensor may outlive the static objects.
  static Pool& instance() {
    static Pool* const pool = new Pool;
    return *pool;
  }

  void* reuse(size_t bytes) {
    const std::lock_guard lock(mutex);
    const auto block = std::find_if(spare.begin(), spare.end(), [&](const Block& block) { return block.bytes == bytes; });
    if (block == spare.end()) return nullptr;
    void* const data = block->data;
    spare.erase(block);
    kept -= bytes;
    return data;
  }

  static void release(void* context) {
    const std::unique_ptr<Block> block(static_cast<Block*>(context));
    Pool& pool = instance();
    const std::lock_guard lock(pool.mutex);
    pool.spare.push_front(*block);
    pool.kept += block->bytes;
    pool.trim(kKept);
  }

  // The caller holds the mutex.
  void trim(size_t most) {
    for (; kept > most; spare.pop_back()) {
      munmap(spare.back().data, spare.back().bytes);
      kept -= spare.back().bytes;
    }
  }

  std::mutex mutex;
  std::deque<Block> spare;  // newest first
  size_t kept = 0;
};

c10::Allocator* allocator() { return &Pool::instance(); }

}  // namespace

extern "C" void tgf_release_memory() {
  const std::lock_guard lock(Pool::instance().mutex);
  Pool::instance().trim(0);
}
#else
extern "C" void tgf_release_memory() {}
static c10::Allocator* allocator() { return c10::GetCPUAllocator(); }
#endif

extern "C" at::Tensor* tgf_empty(const int64_t* size, size_t rank, int kind, bool channels_last, Report report, void* slot) {
  return returned(report, slot, [&] {
    const c10::DispatchKeySet cpu(c10::DispatchKey::CPU);
    return at::detail::empty_generic({size, rank}, allocator(), cpu, static_cast<at::ScalarType>(kind), memory_format(rank, channels_last));
  });
}

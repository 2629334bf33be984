// Runs a kernel's blocks on one processor thread. Each of a block's threads is a fiber, and a
// barrier hands over to the next. It comes after the kernel.
#include <setjmp.h>
#include <stdlib.h>
#include <ucontext.h>

#ifndef COUNT
struct Cost {};
static Cost cost;
inline void end_block() {}
#endif

constexpr size_t STACK_BYTES = 36 << 10;

struct Runner {
  const Arguments* arguments;
  jmp_buf home, fibers[THREADS];
  int finished;
  alignas(16) char shared[SHARED_BYTES];
  size_t shared_used;
};
static thread_local Runner* runner;

static void* shared_memory(size_t bytes) { return runner->shared_used = bytes, runner->shared; }

// `swapcontext` makes a system call, so it only starts the fibers.
__attribute__((noinline)) static void hand_over(jmp_buf from, jmp_buf to) {
  if (!_setjmp(from)) _longjmp(to, 1);
}

static void __syncthreads() { hand_over(runner->fibers[threadIdx.x], runner->home); }

static void fiber() {
  for (;;) {
    __syncthreads();
    kernel(*runner->arguments);
    runner->finished += 1;
  }
}

__attribute__((noinline)) static void start_fiber(char* stack) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = stack, context.uc_stack.ss_size = STACK_BYTES;
  makecontext(&context, fiber, 0);
  if (!_setjmp(runner->home)) setcontext(&context);
}

// Runs blocks `first`, `first + step` and so on. Returns null, or what went wrong.
extern "C" const char* launch(const Arguments* arguments, unsigned grid, unsigned first, unsigned step, Cost* total) {
  runner = static_cast<Runner*>(malloc(sizeof(Runner) + THREADS * STACK_BYTES));
  if (!runner) return "out of memory for the threads' stacks";
  runner->arguments = arguments, runner->shared_used = SHARED_BYTES;
  for (threadIdx.x = 0; threadIdx.x < THREADS; ++threadIdx.x) start_fiber(reinterpret_cast<char*>(runner + 1) + threadIdx.x * STACK_BYTES);

  const char* fault = nullptr;
  cost = {}, gridDim.x = grid;
  for (blockIdx.x = first; blockIdx.x < grid && !fault; blockIdx.x += step) {
    memset(runner->shared, 0xff, runner->shared_used);
    for (runner->finished = 0, runner->shared_used = 0; runner->finished == 0;)
      for (threadIdx.x = 0; threadIdx.x < THREADS; ++threadIdx.x) hand_over(runner->home, runner->fibers[threadIdx.x]);
    if (runner->finished < THREADS) fault = "some threads of a block ended while others waited at a barrier";
    end_block();
  }
  *total = cost;
  free(runner);
  return fault;
}

// A group of processes that add up tensors, on libtorch's TCP store and Gloo backend.
#include <chrono>
#include <memory>
#include <string>
#include <thread>
#include <vector>

#include "bridge.h"

#ifdef __linux__

// libtorch ships the header of its Gloo backend, but not those of Gloo, for which build.rs writes
// empty files. The backend holds Gloo's objects by pointer, so these names are all that it needs.
namespace gloo {
struct Context {
  void setTimeout(std::chrono::milliseconds);
};
namespace transport {
class Device;
class UnboundBuffer;
}  // namespace transport
namespace rendezvous {
struct Store {
  virtual ~Store();
  virtual void set(const std::string&, const std::vector<char>&) = 0;
  virtual std::vector<char> get(const std::string&) = 0;
  virtual void wait(const std::vector<std::string>&) = 0;
  virtual void wait(const std::vector<std::string>&, const std::chrono::milliseconds&) = 0;
};
}  // namespace rendezvous
}  // namespace gloo

#define USE_C10D_GLOO
#include <torch/csrc/distributed/c10d/PrefixStore.hpp>
#include <torch/csrc/distributed/c10d/ProcessGroupGloo.hpp>
#include <torch/csrc/distributed/c10d/TCPStore.hpp>

using Group = c10::intrusive_ptr<c10d::Backend>;

namespace {

// A name for this meeting that no earlier one had. A launcher's store outlives the ranks that it restarts, and
// its agents count restarts each for itself. So every rank draws a new ticket, and rank 0 answers with its
// own. It keeps answering until each has confirmed, since a ticket may be left over from a rank that died.
std::string agree_on_a_name(c10d::Store& store, int rank, int size, std::chrono::milliseconds timeout) {
  const std::string ticket = std::to_string(store.add("tickets", 1));
  const auto confirmation = [](const std::string& name, int rank) { return "confirmed/" + name + "/" + std::to_string(rank); };
  if (rank > 0) {
    store.set("ticket/" + std::to_string(rank), ticket);
    const std::string name = store.get_to_str("answer/" + ticket);
    store.set(confirmation(name, rank), "");
    return name;
  }
  const auto deadline = std::chrono::steady_clock::now() + timeout;
  for (int other = 1; other < size; ++other) {
    while (!store.check({confirmation(ticket, other)})) {
      TORCH_CHECK(std::chrono::steady_clock::now() < deadline, "rank ", other, " did not come in time");
      const std::string key = "ticket/" + std::to_string(other);
      if (store.check({key})) store.set("answer/" + store.get_to_str(key), ticket);
      std::this_thread::sleep_for(std::chrono::milliseconds(2));
    }
  }
  return ticket;
}

}  // namespace

// `listener` is a socket for this process to serve the store on, or -1. `address` is the one that
// the other ranks reach this one by, or null for Gloo's own choice.
extern "C" Group* tgf_group_join(const char* host, uint16_t port, bool serves, int listener, const char* address, const char* prefix, int rank,
                                 int size, int64_t timeout_ms, Report report, void* slot) {
  Group* group = nullptr;
  guarded(report, slot, [&] {
    const std::chrono::milliseconds timeout(timeout_ms);
    c10d::TCPStoreOptions meeting{.port = port, .isServer = serves, .waitWorkers = false, .timeout = timeout};
    if (listener >= 0) meeting.masterListenFd = listener;
    const auto ours = c10::make_intrusive<c10d::PrefixStore>(prefix, c10::make_intrusive<c10d::TCPStore>(host, meeting));
    const auto store = c10::make_intrusive<c10d::PrefixStore>(agree_on_a_name(*ours, rank, size, timeout), ours);
    using Gloo = c10d::ProcessGroupGloo;
    const auto options = address ? Gloo::Options::create(timeout) : Gloo::Options::create_default(timeout);
    if (address) options->devices.push_back(Gloo::createDeviceForHostname(address));
    group = new Group(c10::make_intrusive<Gloo>(store, rank, size, options));
  });
  return group;
}

// Replaces `tensor` by its sum over the group, or by that of `root` if this is not negative.
extern "C" void tgf_group_exchange(const Group* group, const at::Tensor* tensor, int root, int64_t timeout_ms, Report report, void* slot) {
  guarded(report, slot, [&] {
    const std::chrono::milliseconds timeout(timeout_ms);
    std::vector<at::Tensor> tensors{*tensor};
    (root < 0 ? (*group)->allreduce(tensors, {.timeout = timeout}) : (*group)->broadcast(tensors, {.rootRank = root, .timeout = timeout}))->wait();
  });
}

extern "C" void tgf_group_leave(Group* group) { delete group; }

#else

extern "C" void* tgf_group_join(const char*, uint16_t, bool, int, const char*, const char*, int, int, int64_t, Report report, void* slot) {
  report(slot, "training on several processes needs Linux");
  return nullptr;
}
extern "C" void tgf_group_exchange(const void*, const at::Tensor*, int, int64_t, Report, void*) {}
extern "C" void tgf_group_leave(void*) {}

#endif

// Counts what a launch would cost a GPU. It comes before device.h.
#define COUNT
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <algorithm>
#include <array>
#include <bitset>
#include <map>
#include <string>
#include <unordered_map>
#include <utility>

// Mirrors `Cost` in cost.rs.
struct Cost {
  uint64_t launches, blocks, bytes, sectors;
};
static thread_local Cost cost;

// The bytes that the running block has read, and those that it has written, by page.
constexpr size_t PAGE = 4096;
static thread_local std::unordered_map<uintptr_t, std::bitset<PAGE>> touched;

// A value lies within one page, since it is aligned. Pages are looked up through a small cache.
static thread_local std::pair<uintptr_t, std::bitset<PAGE>*> recent[61];

inline void touch(const char* address, size_t bytes, bool written) {
  const uintptr_t at = reinterpret_cast<uintptr_t>(address), key = at / PAGE * 2 + written;
  auto& [known, page] = recent[key % std::size(recent)];
  if (known != key) known = key, page = &touched[key];
  if ((*page)[at % PAGE]) return;
  for (size_t byte = 0; byte < bytes; ++byte) (*page)[(at + byte) % PAGE] = true;
}

// How often each thread of the running block has been through each loop, by the loop's file and line.
static thread_local std::map<const char*, std::array<uint64_t, 256>> turns;
// The same for all warps so far. A warp takes as many turns as the busiest of its threads.
static thread_local std::map<std::string, uint64_t> warp_turns;

#define TEXT(words) #words
#define PLACE(line) __FILE__ ":" TEXT(line)
#define REPEAT(start, condition, step) for (start; (condition) && ++turns[PLACE(__LINE__)][threadIdx.x]; step)

// Hands over the turns of this thread's last launch.
extern "C" void take_turns(void* sink, void (*note)(void*, const char*, uint64_t)) {
  for (const auto& [place, count] : std::exchange(warp_turns, {})) note(sink, place.c_str(), count);
}

inline void end_block() {
  for (const auto& [place, threads] : std::exchange(turns, {}))
    for (auto warp = threads.begin(); warp < threads.end(); warp += 32) warp_turns[place] += *std::max_element(warp, warp + 32);
  for (const auto& [key, page] : touched) {
    cost.bytes += page.count();
    uint32_t sectors[PAGE / 32];
    memcpy(sectors, &page, sizeof sectors);
    for (const uint32_t sector : sectors) cost.sectors += sector != 0;
  }
  cost.blocks += 1;
  touched.clear();
  std::fill(recent, std::end(recent), std::pair(0, nullptr));
}

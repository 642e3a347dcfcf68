#include "runtime/rows.hpp"

#include <sys/mman.h>

#include <cstring>
#include <new>

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kLarge = std::size_t{2} << 20U;  // one huge page
constexpr std::align_val_t kCacheLine{64};

}  // namespace

std::unique_ptr<void, Release> allocate(std::size_t bytes) {
  if (bytes < kLarge) return {std::memset(::operator new(bytes, kCacheLine), 0, bytes), Release{bytes}};
  void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  return {memory, Release{bytes}};
}

void Release::operator()(void* memory) const {
  if (bytes < kLarge) {
    ::operator delete(memory, kCacheLine);
  } else {
    munmap(memory, bytes);
  }
}

}  // namespace levyfbsde::detail

#include "runtime/rows.hpp"

#include <cstring>
#include <new>

#include "runtime/platform.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kLarge = std::size_t{2} << 20U;  // one huge page
constexpr std::align_val_t kCacheLine{64};

}  // namespace

std::unique_ptr<void, Release> allocate(std::size_t bytes) {
  if (bytes < kLarge) return {std::memset(::operator new(bytes, kCacheLine), 0, bytes), Release{bytes}};
  return {map_pages(bytes), Release{bytes}};
}

void Release::operator()(void* memory) const {
  if (bytes < kLarge) {
    ::operator delete(memory, kCacheLine);
  } else {
    unmap_pages(memory, bytes);
  }
}

}  // namespace levyfbsde::detail

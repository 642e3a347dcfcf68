// A value that is built on first use, without a lock.
#pragma once

#include <atomic>
#include <memory>

namespace levyfbsde::detail {

/// A value that is built when first asked for. Threads that race each build one and all use the first to
/// finish: a lock could be held across a fork, or while the builder waits for Python's own lock.
template <class T>
class Lazy {
 public:
  Lazy() = default;
  Lazy(const Lazy&) = delete;
  Lazy& operator=(const Lazy&) = delete;
  ~Lazy() { delete value_.load(); }

  template <class Build>
  const T& get(const Build& build) const {
    const T* seen = value_.load(std::memory_order_acquire);
    if (seen != nullptr) return *seen;
    auto built = std::make_unique<const T>(build());
    return value_.compare_exchange_strong(seen, built.get()) ? *built.release() : *seen;
  }

 private:
  mutable std::atomic<const T*> value_{nullptr};
};

}  // namespace levyfbsde::detail

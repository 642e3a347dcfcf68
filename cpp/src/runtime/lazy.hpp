// Values that are built on first use, without a lock.
#pragma once

#include <atomic>
#include <memory>
#include <utility>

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

/// The same, with a value for each of a few keys.
template <class Key, class T>
class Memo {
 public:
  Memo() = default;
  Memo(const Memo&) = delete;
  Memo& operator=(const Memo&) = delete;
  ~Memo() {
    for (const Entry* entry = first_.load(); entry != nullptr;) delete std::exchange(entry, entry->next);
  }

  template <class Build>
  const T& get(const Key& key, const Build& build) const {
    const Entry* first = first_.load(std::memory_order_acquire);
    for (const Entry* entry = first; entry != nullptr; entry = entry->next) {
      if (entry->key == key) return *entry->value;
    }
    auto* entry = new Entry{key, std::make_shared<const T>(build()), first};
    while (!first_.compare_exchange_weak(entry->next, entry)) {
    }
    return *entry->value;
  }

 private:
  struct Entry {
    Key key;
    std::shared_ptr<const T> value;
    const Entry* next;
  };
  mutable std::atomic<const Entry*> first_{nullptr};
};

}  // namespace levyfbsde::detail

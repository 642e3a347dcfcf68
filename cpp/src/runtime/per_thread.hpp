// Objects that a thread keeps until it ends.
#pragma once

#ifdef __MINGW32__
#include <cxxabi.h>
#endif

namespace levyfbsde::detail {

/// This thread's one T. It stands in for `thread_local` wherever T has a destructor: MinGW frees a thread's
/// storage before it runs those (GCC's bug 80816), so there the object lives on the heap.
template <class T>
T& per_thread() {
#ifdef __MINGW32__
  thread_local T* object = nullptr;
  if (object == nullptr)
    abi::__cxa_thread_atexit([](void* own) { delete static_cast<T*>(own); }, object = new T, nullptr);
  return *object;
#else
  thread_local T object;
  return object;
#endif
}

}  // namespace levyfbsde::detail

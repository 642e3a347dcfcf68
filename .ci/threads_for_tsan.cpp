// ThreadSanitizer cannot see how libgomp starts and joins its threads, and would report races that are none.
// Linked into a program, these two functions take the place of libgomp's, with threads that it can see.
#include <thread>
#include <utility>
#include <vector>

namespace {
thread_local int thread_number = 0;
}  // namespace

extern "C" int omp_get_thread_num() { return thread_number; }

/// GCC turns `#pragma omp parallel num_threads(threads)` into this call.
extern "C" void GOMP_parallel(void (*region)(void*), void* shared, unsigned threads, unsigned /*flags*/) {
  const auto take_part = [=](int number) {
    const int outer = std::exchange(thread_number, number);
    region(shared);
    thread_number = outer;
  };
  std::vector<std::jthread> others;
  for (unsigned number = 1; number < threads; ++number) others.emplace_back(take_part, number);
  take_part(0);
}

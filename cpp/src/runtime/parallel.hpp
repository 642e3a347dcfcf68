// The one parallel loop, with cancellation and progress.
#pragma once

#include <cstddef>
#include <functional>
#include <optional>
#include <vector>

namespace levyfbsde::detail {

/// How a run uses the machine.
struct Control {
  /// 0 follows OMP_NUM_THREADS, and under OpenMP threadpoolctl too, up to the container's share of cores.
  int threads = 0;
  /// Called on the calling thread about 20 times a second, with the work reported since its last call. It
  /// stops the run by throwing.
  std::function<void(double work)> poll;
};

/// The number of threads that a run under `control` may use.
int thread_count(const Control& control);

[[nodiscard]] bool has_openmp();

/// Runs task(index, worker) for each index below `count`; worker < thread_count(control) names the thread.
/// The first exception stops all threads and is thrown again here.
void parallel_for(const Control& control, std::size_t count,
                  const std::function<void(std::size_t index, int worker)>& task);

/// Runs `body`, whose many short loops under this same `control` then share one team of threads. A loop waits
/// only for the threads that took part in it, where OpenMP's barrier would wait for one that has lost its
/// core.
void with_team(const Control& control, const std::function<void()>& body);

/// Long tasks call this every few microseconds. It reports `work` (in path steps), polls, and unwinds the
/// task if the run has been stopped. Outside parallel_for it calls the serial poll, if there is one.
void checkpoint(double work = 0);

/// The same at every few thousandth pass of a loop whose passes take nanoseconds.
inline void checkpoint_at(std::size_t pass) {
  constexpr std::size_t kPasses = 2048;
  if (pass % kPasses == 0) checkpoint();
}

/// For all threads, before any run. It stops long work outside parallel_for, such as a set-up, by throwing.
void set_serial_poll(void (*poll)());

/// Has a worker thread call `action` before it ends, or goes back to OpenMP's pool.
void before_rest(std::function<void()> action);

/// Adds `count` copies of a value. Gigabytes take seconds, so it can be stopped like a loop.
void append(const Control& control, std::vector<double>& values, std::size_t count, double value);

/// One T for each worker, made when that worker first asks for it.
template <class T>
class PerWorker {
 public:
  explicit PerWorker(const Control& control) : slots_(thread_count(control)) {}

  template <class... Arguments>
  T& get(int worker, const Arguments&... arguments) {
    auto& slot = slots_[worker].value;
    return slot ? *slot : slot.emplace(arguments...);
  }

 private:
  struct alignas(64) Slot {
    std::optional<T> value;
  };
  std::vector<Slot> slots_;
};

}  // namespace levyfbsde::detail

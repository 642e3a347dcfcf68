// The one place that knows OpenMP: threads, exceptions, cancellation, progress and fork safety.
#include "runtime/parallel.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <exception>
#include <limits>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

#include "runtime/limits.hpp"
#include "runtime/per_thread.hpp"
#include "runtime/platform.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif

namespace levyfbsde::detail {
namespace {

using Clock = std::chrono::steady_clock;
constexpr auto kPollInterval = std::chrono::milliseconds(50);

struct Stopped {};

struct Run {
  const Control* control = nullptr;
  std::size_t count = 0;
  const std::function<void(std::size_t, int)>* task = nullptr;
  std::atomic<std::size_t> next{0};
  std::atomic<int> busy{0};
  std::atomic<double> work{0};
  alignas(64) std::atomic<bool> stopped{false};
  std::mutex mutex;
  std::exception_ptr error;
};

struct Member {
  Run* run = nullptr;
  bool polls = false;
  unsigned calls = 0;
  double work = 0;
};

thread_local Member member;
// These outlive a loop, because a backward pass is thousands of loops that each end within the interval.
thread_local Clock::time_point last_poll;
thread_local double unreported = 0;
void (*serial_poll)() = nullptr;

void synchronise(Member& self) {
  Run& run = *self.run;
  if (self.work > 0) {
    double seen = run.work.load();
    while (!run.work.compare_exchange_weak(seen, seen + self.work)) {
    }
    self.work = 0;
  }
  if (!self.polls || Clock::now() - last_poll < kPollInterval) return;
  last_poll = Clock::now();
  run.control->poll(run.work.exchange(0) + std::exchange(unreported, 0));
}

void poll_outside_loops() {
  thread_local Clock::time_point last_serial_poll;  // apart, so that it never delays a loop's own poll
  const Clock::time_point now = Clock::now();
  if (now - std::max(last_poll, last_serial_poll) < 2 * kPollInterval) return;
  last_serial_poll = now;
  serial_poll();
}

void take_part(Run& run, int worker) {
  const Member outer = std::exchange(member, {.run = &run, .polls = worker == 0 && run.control->poll});
  const auto guarded = [&](const auto& action) {
    try {
      action();
    } catch (...) {
      const std::scoped_lock lock(run.mutex);
      if (!run.stopped.exchange(true)) run.error = std::current_exception();
    }
  };
  ++run.busy;
  guarded([&] {
    for (std::size_t i = run.next++; i < run.count && !run.stopped; i = run.next++) {
      (*run.task)(i, worker);
      synchronise(member);
    }
  });
  --run.busy;
  // The calling thread goes on polling, so that another thread's long last task can be stopped too.
  guarded([&] {
    const auto start = Clock::now();
    while (member.polls && run.busy > 0 && !run.stopped) {
      if (Clock::now() - start < std::chrono::milliseconds(5)) {
        std::this_thread::yield();
      } else {
        std::this_thread::sleep_for(std::chrono::microseconds(200));
      }
      synchronise(member);
    }
  });
  member = outer;
}

/// Threads that stand by for the loops of one leader.
class Team {
 public:
  explicit Team(const Control& control) : control_(&control) {}

  [[nodiscard]] bool serves(const Control& control) const { return control_ == &control; }

  void lead(Run& run) {
    run_ = &run;
    announce();
    take_part(run, 0);
    run_ = nullptr;
    while (inside_ > 0) std::this_thread::yield();
  }

  void follow(int worker) {
    for (unsigned seen = 0; !dismissed_; await(seen)) {
      seen = news_;
      ++inside_;
      if (Run* run = run_) take_part(*run, worker);
      --inside_;
    }
  }

  void dismiss() {
    dismissed_ = true;
    announce();
  }

 private:
  void announce() {
    const std::scoped_lock lock(mutex_);
    ++news_;
    woken_.notify_all();
  }

  /// Waking from sleep takes longer than most gaps between two loops.
  void await(unsigned seen) {
    const auto end = Clock::now() + std::chrono::milliseconds(2);
    while (news_ == seen && !dismissed_ && Clock::now() < end) std::this_thread::yield();
    if (news_ != seen || dismissed_) return;
    // Not the atomic's own wait: where there is no futex, that of GCC 12 can miss a wake-up.
    std::unique_lock lock(mutex_);
    woken_.wait(lock, [&] { return news_ != seen || dismissed_; });
  }

  const Control* control_;
  std::atomic<Run*> run_{nullptr};
  std::atomic<unsigned> news_{0};
  std::atomic<int> inside_{0};
  std::atomic<bool> dismissed_{false};
  std::mutex mutex_;
  std::condition_variable woken_;
};

thread_local Team* led = nullptr;

struct Rest {
  std::function<void()> before;
};

/// How many of `wanted` more threads fit into half of the address space that a limit leaves.
int room_for(int wanted) {
  const double room = std::max(free_address_space(), 0.0) / (2 * thread_footprint());
  return static_cast<int>(std::min<double>(wanted, room));
}

#ifdef _OPENMP

/// Starts up to `count` threads at once, and says how many it got.
int try_threads(int count) {
  std::mutex gate;
  std::vector<std::thread> threads;
  threads.reserve(count);
  try {
    const std::scoped_lock closed(gate);
    while (std::ssize(threads) < count)
      threads.emplace_back([&gate] { const std::scoped_lock passing(gate); });
  } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch): the count is the answer
  }
  for (std::thread& thread : threads) thread.join();
  return static_cast<int>(threads.size());
}

/// The threads that OpenMP keeps for one caller. It ends the process when it cannot start one, so no more are
/// asked for than the system has been seen to allow. Where a limit binds, they take half of what it leaves.
struct Pool {
  int admit(int wanted) {
    wanted = std::min(wanted, ceiling);
    if (wanted > size) wanted = size + room_for(wanted - size);
    if (wanted > tried) {
      if (const int started = try_threads(wanted - size); size + started < wanted)
        wanted = ceiling = size + (started / 2);
      tried = wanted;
    }
    if (wanted > 1) size = wanted;
    return wanted;
  }

  int size = 1;
  int tried = 1;
  int ceiling = std::numeric_limits<int>::max();
};

thread_local Pool pool;

int default_threads() { return omp_get_max_threads(); }

/// Calls action(worker) on up to so many threads.
void run_threads(int threads, const std::function<void(int)>& action) {
  if (threads = pool.admit(threads); threads == 1) return action(0);
#pragma omp parallel num_threads(threads)
  action(omp_get_thread_num());
}

#else

/// Dask, joblib and batch systems set OMP_NUM_THREADS to give a process its share of the cores.
int default_threads() {
  static constexpr long kAny = std::numeric_limits<int>::max();
  static const long asked = [] {
    const char* setting = std::getenv("OMP_NUM_THREADS");
    return setting == nullptr ? 0 : std::min(std::strtol(setting, nullptr, 10), kAny);
  }();
  return asked > 0 ? static_cast<int>(asked) : allowed_cores();
}

/// No thread outlives the call, so a fork finds none missing. Short loops share theirs through `with_team`.
void run_threads(int threads, const std::function<void(int)>& action) {
  thread_local bool nested = false;  // a loop within a loop has one thread, as under OpenMP
  if (nested) return action(0);
  on_new_threads(1 + room_for(threads - 1), [&](int worker) {
    nested = true;
    action(worker);
    nested = false;
  });
}

#endif

template <class Action>
void spread(int threads, const Action& action) {
  if (threads <= 1) return action(0);
  run_threads(threads, [&](int worker) {
    action(worker);
    if (auto& last = per_thread<Rest>().before; worker > 0 && last) std::exchange(last, nullptr)();
  });
}

#if defined(_OPENMP) && defined(_LIBGOMP_OMP_LOCK_DEFINED)
// libgomp's threads do not survive a fork, and the child would wait for them for ever. Other runtimes
// install handlers of their own.
void end_pool() {
  omp_pause_resource_all(omp_pause_soft);
  pool = {};
}
[[maybe_unused]] const bool fork_handler = (before_fork(end_pool), true);
#endif

}  // namespace

bool has_openmp() {
#ifdef _OPENMP
  return true;
#else
  return false;
#endif
}

int thread_count(const Control& control) {
  constexpr int kMost = 1024;  // each gets buffers, and no machine gains from more
  return std::min(control.threads > 0 ? control.threads : std::min(default_threads(), core_quota()), kMost);
}

void parallel_for(const Control& control, std::size_t count,
                  const std::function<void(std::size_t, int)>& task) {
  Run run;
  run.control = &control;
  run.count = count;
  run.task = &task;
  if (led != nullptr && led->serves(control) && member.run == nullptr && count > 1) {
    led->lead(run);
  } else {
    spread(static_cast<int>(std::min<std::size_t>(thread_count(control), count)),
           [&](int worker) { take_part(run, worker); });
  }
  if (run.error) std::rethrow_exception(run.error);
  if (control.poll) unreported += run.work;
}

void with_team(const Control& control, const std::function<void()>& body) {
  Team team(control);
  std::exception_ptr error;
  spread(thread_count(control), [&](int worker) {
    if (worker > 0) return team.follow(worker);
    Team* const outer = std::exchange(led, &team);
    try {
      body();
    } catch (...) {
      error = std::current_exception();
    }
    led = outer;
    team.dismiss();
  });
  if (error) std::rethrow_exception(error);
}

void before_rest(std::function<void()> action) { per_thread<Rest>().before = std::move(action); }

void append(const Control& control, std::vector<double>& values, std::size_t count, double value) {
  constexpr std::size_t kRun = std::size_t{1} << 16U;
  values.reserve(values.size() + count);
  parallel_for(control, 1, [&](std::size_t /*index*/, int /*worker*/) {
    for (std::size_t done = 0; done < count; done += kRun) {
      values.insert(values.end(), std::min(kRun, count - done), value);
      checkpoint();
    }
  });
}

void set_serial_poll(void (*poll)()) { serial_poll = poll; }

void checkpoint(double work) {
  Member& self = member;
  if (self.run == nullptr) {
    if (serial_poll != nullptr && ++self.calls % 8 == 0) poll_outside_loops();
    return;
  }
  if (self.run->stopped.load(std::memory_order_relaxed)) throw Stopped{};
  self.work += work;
  if (++self.calls % 8 == 0) synchronise(self);
}

}  // namespace levyfbsde::detail

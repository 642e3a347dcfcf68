#ifndef _WIN32
#include <sys/wait.h>
#include <unistd.h>
#endif

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <filesystem>
#include <fstream>
#include <random>
#include <thread>
#include <vector>

#include "harness.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/limits.hpp"
#include "runtime/parallel.hpp"
#include "runtime/per_thread.hpp"
#include "runtime/platform.hpp"
#include "runtime/rows.hpp"

using namespace levyfbsde::detail;

namespace {

/// A made-up tree of control groups.
class Groups {
 public:
  ~Groups() { std::filesystem::remove_all(root_); }

  void write(const std::string& name, const std::string& content) const {
    std::filesystem::create_directories((root_ / name).parent_path());
    std::ofstream(root_ / name) << content << '\n';
  }
  [[nodiscard]] ContainerLimits limits() const {
    return container_limits(root_.string(), (root_ / "membership").string());
  }

 private:
  std::filesystem::path root_ =
      std::filesystem::temp_directory_path() / ("groups" + std::to_string(std::random_device()()));
};

}  // namespace

TEST(threads_follow_the_build) {
  CHECK(has_openmp() == LEVYFBSDE_EXPECT_OPENMP);
  CHECK(thread_count({.threads = 7, .poll = {}}) == 7);
  CHECK(thread_count({}) >= 1 && thread_count({}) <= core_quota());
}

TEST(threads_run_side_by_side_and_a_nested_loop_adds_none) {
  constexpr int kThreads = 3;
  const Control control{.threads = kThreads, .poll = {}};
  std::atomic<int> arrived = 0;
  std::atomic<int> rested = 0;
  parallel_for(control, kThreads, [&](std::size_t, int worker) {
    const auto end = std::chrono::steady_clock::now() + std::chrono::minutes(1);  // only a failure waits
    for (++arrived; arrived < kThreads && std::chrono::steady_clock::now() < end;) std::this_thread::yield();
    CHECK(arrived == kThreads);
    if (worker > 0) before_rest([&] { ++rested; });
    parallel_for(control, 100, [](std::size_t, int inner) { CHECK(inner == 0); });
  });
  CHECK(arrived == kThreads && rested == kThreads - 1);
}

#ifndef _WIN32
TEST(threads_work_on_both_sides_of_a_fork) {
  const auto total = [] {
    std::atomic<std::size_t> sum = 0;
    parallel_for({.threads = 3, .poll = {}}, 100, [&](std::size_t i, int) { sum += i; });
    return sum.load();
  };
  CHECK(total() == 4950);
  const pid_t child = fork();
  if (child == 0) _exit(total() == 4950 ? 0 : 1);
  int status = -1;
  CHECK(waitpid(child, &status, 0) == child && status == 0);
  CHECK(total() == 4950);
}
#endif

TEST(threads_run_each_index_once) {
  for (const int threads : {1, 2, 7}) {
    for (const std::size_t count : {0, 1, 1000}) {
      const Control control{.threads = threads, .poll = {}};
      std::vector<std::atomic<int>> visits(count);
      parallel_for(control, count, [&](std::size_t i, int worker) {
        CHECK(worker >= 0 && worker < thread_count(control));
        ++visits[i];
      });
      CHECK(std::ranges::all_of(visits, [](const auto& n) { return n == 1; }));
    }
  }
}

TEST(an_exception_stops_all_threads_and_reaches_the_caller) {
  const auto task = [](std::size_t i, int) {
    if (i == 3) throw std::domain_error("third");
  };
  CHECK_THROWS(std::domain_error, "third", parallel_for({.threads = 3, .poll = {}}, SIZE_MAX / 2, task));
}

TEST(a_poll_cancels_endless_threads_and_the_next_loop_runs) {
  const Control control{.threads = 2, .poll = [](double) { throw std::runtime_error("cancelled"); }};
  const auto endless = [](std::size_t, int) {
    for (;;) checkpoint(1);
  };
  CHECK_THROWS(std::runtime_error, "cancelled", parallel_for(control, 2, endless));
  std::atomic<std::size_t> sum = 0;
  parallel_for({}, 100, [&](std::size_t i, int) {
    checkpoint();
    sum += i;
  });
  CHECK(sum == 4950);
}

TEST(rows_are_zeroed_aligned_and_apart) {
  for (const std::size_t length : {1, 13, 200'000}) {  // the last is mapped, not allocated
    const Rows rows(3, length);
    for (std::size_t i = 0; i < rows.size(); ++i) {
      CHECK(reinterpret_cast<std::uintptr_t>(rows[i]) % 64 == 0);
      CHECK(std::all_of(rows[i], rows[i] + padded(length) + kPad, [](double x) { return x == 0; }));
      std::fill_n(rows[i], padded(length) + kPad, 1.0);
    }
  }
}

TEST(what_cannot_fit_is_refused_with_its_size) {
  require_memory(1024, "a row", "");
  CHECK(format_bytes(1.5 * (1U << 30U)) == "1.5 GiB");
  CHECK_THROWS(levyfbsde::MemoryError, "use batches", require_memory(1e30, "the paths", "use batches"));
}

TEST(the_tightest_control_group_sets_the_limits) {
  const Groups groups;
  groups.write("membership", "0::/outer/inner");
  CHECK(std::isinf(groups.limits().cores) && std::isinf(groups.limits().memory));
  groups.write("outer/cpu.max", "150000 100000");
  groups.write("outer/inner/cpu.max", "max 100000");
  groups.write("outer/memory.max", "max");
  groups.write("outer/inner/memory.max", "1000000");
  groups.write("outer/inner/memory.stat", "file 500000\nanon 250000");
  CHECK_NEAR(groups.limits().cores, 1.5, 0);
  CHECK_NEAR(groups.limits().memory, 750000, 0);
}

#ifndef _WIN32  // whose file names hold no colon
TEST(a_group_may_have_a_colon_in_its_name_and_files_in_tmpfs) {
  const Groups first;
  first.write("membership", "4:memory:/pod.slice:cri:1");
  first.write("memory/pod.slice:cri:1/memory.limit_in_bytes", "1000000");
  first.write("memory/pod.slice:cri:1/memory.stat", "shmem 1\ntotal_rss 250000\ntotal_shmem 400000");
  CHECK_NEAR(first.limits().memory, 350000, 0);
  const Groups second;
  second.write("membership", "0::/pod.slice:cri:1/inner");
  second.write("pod.slice:cri:1/cpu.max", "200000 100000");
  second.write("pod.slice:cri:1/memory.max", "1000000");
  second.write("pod.slice:cri:1/memory.stat", "anon 250000\nfile 500000\nshmem 400000\nshmem_thp 0");
  CHECK_NEAR(second.limits().cores, 2, 0);
  CHECK_NEAR(second.limits().memory, 350000, 0);
}
#endif

TEST(a_thread_that_ends_destroys_its_own_object_whole) {
  constexpr int kThreads = 8;
  static std::atomic<int> total = 0;
  struct Tally {
    int count = 0;
    ~Tally() { total += count; }
  };
  const auto add = [] { ++per_thread<Tally>().count; };
  for (int i = 0; i < kThreads; ++i) {
    std::thread([&] {
      add();
      add();
    }).join();
  }
  CHECK(total == 2 * kThreads);
}

// All that the core asks of the operating system and of the processor.
#pragma once

#include <cstddef>
#include <functional>
#include <limits>
#include <string>

namespace levyfbsde::detail {

/// Zeroed memory straight from the system, on huge pages if it has them. Throws std::bad_alloc.
void* map_pages(std::size_t bytes);
void unmap_pages(void* memory, std::size_t bytes);

/// The bytes that the machine can still give.
double free_memory();

/// What a limit such as `ulimit -v` leaves to this process; infinite if there is none.
double free_address_space();

/// The address space that a new thread takes, with its stack and its own heap.
double thread_footprint();

/// The cores on which this process may run.
int allowed_cores();

/// Calls action(0) here, and action(1) to action(threads - 1) on new threads, as far as the system starts
/// them. It returns when all have ended. `action` must not throw.
void on_new_threads(int threads, const std::function<void(int worker)>& action);

/// What Linux's control groups under `root` allow to the process whose memberships `membership` lists.
struct ContainerLimits {
  double cores = std::numeric_limits<double>::infinity();
  double memory = std::numeric_limits<double>::infinity();
};
ContainerLimits container_limits(const std::string& root = "/sys/fs/cgroup",
                                 const std::string& membership = "/proc/self/cgroup");

/// Has `action` called before each fork, where processes fork.
void before_fork(void (*action)());

/// Whether the processor and the system both support the kernels of an instruction set.
bool runs_avx2();
bool runs_avx512();

}  // namespace levyfbsde::detail

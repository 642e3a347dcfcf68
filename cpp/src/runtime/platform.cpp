#include "runtime/platform.hpp"

#ifdef _WIN32
#ifndef NOMINMAX
#define NOMINMAX
#endif
#define WIN32_LEAN_AND_MEAN
#include <windows.h>
#else
#include <pthread.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>
#endif
#if defined(LEVYFBSDE_X86) && defined(_MSC_VER)
#include <intrin.h>
#endif

#include <algorithm>
#include <exception>
#include <fstream>
#include <new>
#include <optional>
#include <thread>
#include <vector>

#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

/// The positive number after `key` in a file, or its first word if there is no key.
std::optional<double> read_number(const std::string& path, const std::string& key = "") {
  std::ifstream in(path);
  for (std::string word; !key.empty() && in >> word && word != key;) {
  }
  double value = 0;
  return in >> value && value > 0 ? std::optional(value) : std::nullopt;
}

/// The process's control groups and all their ancestors, since each one's limit binds.
std::vector<std::string> groups(const std::string& membership) {
  std::vector<std::string> result{""};
  std::ifstream in(membership);
  for (std::string line; std::getline(in, line);) {
    // A line is "number:controllers:path", and the path may hold colons too.
    const std::size_t start = line.find(':', line.find(':') + 1) + 1;
    for (std::string path = line.substr(start); path.size() > 1 && path[0] == '/';
         path.resize(path.rfind('/'))) {
      result.push_back(path);
    }
  }
  return result;
}

}  // namespace

ContainerLimits container_limits(const std::string& root, const std::string& membership) {
  ContainerLimits limits;
  // The system reclaims cached files, but neither anonymous memory nor shared memory, which includes tmpfs.
  const auto bound_memory = [&](const std::string& folder, const char* limit, const char* anonymous,
                                const char* shared) {
    const auto held = [&](const char* key) { return read_number(folder + "/memory.stat", key).value_or(0); };
    if (const auto bytes = read_number(folder + limit))
      limits.memory = std::min(limits.memory, *bytes - held(anonymous) - held(shared));
  };
  for (const std::string& group : groups(membership)) {
    bound_memory(root + group, "/memory.max", "anon", "shmem");  // version 2 of control groups, and then 1
    bound_memory(text(root, "/memory", group), "/memory.limit_in_bytes", "total_rss", "total_shmem");
    double quota = 0;
    double period = 0;
    if (!(std::ifstream(root + group + "/cpu.max") >> quota >> period)) {
      quota = read_number(text(root, "/cpu", group, "/cpu.cfs_quota_us")).value_or(0);
      period = read_number(text(root, "/cpu", group, "/cpu.cfs_period_us")).value_or(0);
    }
    if (quota > 0 && period > 0) limits.cores = std::min(limits.cores, quota / period);
  }
  return limits;
}

int allowed_cores() {
#ifdef __linux__
  if (cpu_set_t cores; sched_getaffinity(0, sizeof cores, &cores) == 0) return CPU_COUNT(&cores);
#endif
  return std::max(static_cast<int>(std::thread::hardware_concurrency()), 1);
}

#ifdef _WIN32

void on_new_threads(int threads, const std::function<void(int)>& action) {
  std::vector<std::thread> others;
  others.reserve(threads);
  try {
    for (int worker = 1; worker < threads; ++worker) others.emplace_back(std::cref(action), worker);
  } catch (const std::exception&) {  // those that started do the work
  }
  action(0);
  for (std::thread& thread : others) thread.join();
}

void* map_pages(std::size_t bytes) {
  void* memory = VirtualAlloc(nullptr, bytes, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE);
  if (memory == nullptr) throw std::bad_alloc();
  return memory;
}

void unmap_pages(void* memory, std::size_t /*bytes*/) { VirtualFree(memory, 0, MEM_RELEASE); }

double free_memory() {
  MEMORYSTATUSEX status{};
  status.dwLength = sizeof status;
  if (GlobalMemoryStatusEx(&status) == 0) return std::numeric_limits<double>::infinity();
  return static_cast<double>(std::min(status.ullAvailPhys, status.ullAvailPageFile));
}

double free_address_space() { return std::numeric_limits<double>::infinity(); }

double thread_footprint() { return 2 << 20; }

void before_fork(void (* /*action*/)()) {}

#else

// Not std::thread, whose stack is 512 KiB on macOS and 128 KiB under musl: too little for a Python callback.
void on_new_threads(int threads, const std::function<void(int)>& action) {
  constexpr std::size_t kStack = 8 << 20;  // as glibc gives
  struct Worker {
    const std::function<void(int)>* action;
    int number;
    pthread_t thread;
  };
  const auto start = [](void* own) -> void* {
    const Worker& worker = *static_cast<Worker*>(own);
    (*worker.action)(worker.number);
    return nullptr;
  };
  std::vector<Worker> workers(threads);
  int started = 1;
  if (pthread_attr_t attributes; pthread_attr_init(&attributes) == 0) {
    pthread_attr_setstacksize(&attributes, kStack);
    for (; started < threads; ++started) {
      Worker& worker = workers[started] = {.action = &action, .number = started, .thread = {}};
      if (pthread_create(&worker.thread, &attributes, start, &worker) != 0) break;
    }
    pthread_attr_destroy(&attributes);
  }
  action(0);
  for (int i = 1; i < started; ++i) pthread_join(workers[i].thread, nullptr);
}

void* map_pages(std::size_t bytes) {
  void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  return memory;
}

void unmap_pages(void* memory, std::size_t bytes) { munmap(memory, bytes); }

double free_memory() {
  if (const auto kib = read_number("/proc/meminfo", "MemAvailable:")) return 1024 * *kib;
  return static_cast<double>(sysconf(_SC_PAGESIZE)) * static_cast<double>(sysconf(_SC_PHYS_PAGES));
}

double free_address_space() {
  rlimit limit{};
  if (getrlimit(RLIMIT_AS, &limit) != 0 || limit.rlim_cur == RLIM_INFINITY)
    return std::numeric_limits<double>::infinity();
  const double pages = read_number("/proc/self/statm").value_or(0);
  return static_cast<double>(limit.rlim_cur) - (pages * static_cast<double>(sysconf(_SC_PAGESIZE)));
}

double thread_footprint() {
  constexpr double kHeap = 64 << 20;  // what glibc reserves for an arena
  pthread_attr_t attributes;
  std::size_t stack = 0;
  if (pthread_attr_init(&attributes) == 0) {
    pthread_attr_getstacksize(&attributes, &stack);
    pthread_attr_destroy(&attributes);
  }
  return static_cast<double>(stack) + kHeap;
}

void before_fork(void (*action)()) { pthread_atfork(action, nullptr, nullptr); }

#endif

#if defined(LEVYFBSDE_X86) && defined(_MSC_VER)

namespace {

/// `features` are bits of EBX in leaf 7, and `registers` those that the system must save.
bool runs_with_fma(unsigned features, unsigned registers) {
  constexpr unsigned kFmaAndXsave = (1U << 12U) | (1U << 27U);  // in ECX of leaf 1
  int words[4];
  __cpuid(words, 1);
  if ((words[2] & kFmaAndXsave) != kFmaAndXsave || (_xgetbv(0) & registers) != registers) return false;
  __cpuidex(words, 7, 0);
  return (words[1] & features) == features;
}

}  // namespace

bool runs_avx2() { return runs_with_fma(1U << 5U, 0x6); }
bool runs_avx512() { return runs_with_fma((1U << 16U) | (1U << 17U) | (1U << 28U) | (3U << 30U), 0xe6); }

#elif defined(LEVYFBSDE_X86) && defined(__GNUC__)

bool runs_avx2() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }

bool runs_avx512() {
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512cd") &&
         __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
         __builtin_cpu_supports("avx512vl");
}

#else

bool runs_avx2() { return false; }
bool runs_avx512() { return false; }

#endif

}  // namespace levyfbsde::detail

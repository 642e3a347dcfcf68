// Leaving and entering Python, from threads that may outlive it.
#pragma once

#include <pybind11/pybind11.h>

#include <chrono>
#include <thread>

namespace levyfbsde::bindings {

/// The process is about to end, and takes the thread with it.
[[noreturn]] inline void wait_for_exit() {
  for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
}

/// Makes a call of Python's C interface that may wait for the GIL. While Python exits, versions before 3.14
/// end such a thread by unwinding it, which aborts in any frame that must not throw. So the unwinding stops
/// here.
template <class Call>
auto may_meet_exit(const Call& call) {
  struct Guard {
    bool returned = false;
    ~Guard() {
      if (!returned) wait_for_exit();
    }
  } guard;
  const auto result = call();
  guard.returned = true;
  return result;
}

/// function(*arguments)
inline pybind11::object call_python(pybind11::handle function, const pybind11::tuple& arguments) {
  PyObject* result = may_meet_exit([&] { return PyObject_CallObject(function.ptr(), arguments.ptr()); });
  if (result == nullptr) throw pybind11::error_already_set();
  return pybind11::reinterpret_steal<pybind11::object>(result);
}

inline void resume(PyThreadState* state) {
  may_meet_exit([&] { return PyEval_RestoreThread(state), true; });
}

/// Whether this thread began its run from a finaliser, so that it is the one that ends Python.
inline thread_local bool finalises = false;

inline PyGILState_STATE take_gil() {
  if (Py_IsInitialized() == 0 && !finalises) wait_for_exit();
  return may_meet_exit(PyGILState_Ensure);
}

/// Holds the GIL, on any thread.
class Gil {
 public:
  Gil() : state_(take_gil()) {}
  Gil(const Gil&) = delete;
  Gil& operator=(const Gil&) = delete;
  ~Gil() { PyGILState_Release(state_); }

 private:
  PyGILState_STATE state_;
};

/// Runs `work` without the GIL.
template <class Work>
auto without_gil(const Work& work) {
  finalises = Py_IsInitialized() == 0;
  const struct Released {
    PyThreadState* state;
    ~Released() { resume(state); }
  } released{PyEval_SaveThread()};
  return work();
}

}  // namespace levyfbsde::bindings

// Calls a Python function that could not be traced. Threads queue for the GIL, so little is done under it.
#include <algorithm>
#include <iterator>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "bindings.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::bindings {
namespace {

/// A thread that Python does not know would get a new state for every call, which takes several system calls.
void keep_thread_state() {
  if (PyGILState_GetThisThreadState() != nullptr) return;
  const PyGILState_STATE outer = take_gil();
  detail::before_rest([outer, state = PyEval_SaveThread()] {
    resume(state);
    PyGILState_Release(outer);
  });
}

py::object checked(PyObject* result) {
  if (result == nullptr) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

/// What the fields of Python's `Calling` hold.
struct Calling {
  explicit Calling(const py::object& given)
      : function(given.attr("function")),
        arrange(given.attr("arrange")),
        variable(given.attr("quiet")[py::int_(0)]),
        quiet(given.attr("quiet")[py::int_(1)]),
        ndarray(py::module_::import("numpy").attr("ndarray")),
        places(given.attr("places").cast<decltype(places)>()),
        shape(given.attr("shape").cast<decltype(shape)>()),
        lengths(given.attr("lengths").cast<decltype(lengths)>()) {}

  /// Calls the function with NumPy's floating-point warnings off.
  [[nodiscard]] py::object call(const py::tuple& arguments) const {
    const py::object token = checked(PyContextVar_Set(variable.ptr(), quiet.ptr()));
    py::object result;
    try {
      result = call_python(function, arguments);
    } catch (const py::error_already_set&) {
      PyContextVar_Reset(variable.ptr(), token.ptr());
      throw;
    }
    if (PyContextVar_Reset(variable.ptr(), token.ptr()) != 0) throw py::error_already_set();
    return result;
  }

  /// A result as rows of `paths` values. The usual one is that already.
  [[nodiscard]] Array as_rows(const py::object& result, py::ssize_t paths) const {
    if (py::type::handle_of(result).is(ndarray) && py::isinstance<Array>(result)) {
      auto array = py::reinterpret_borrow<Array>(result);
      if (array.ndim() == std::ssize(shape) + 1 && std::equal(shape.begin(), shape.end(), array.shape()) &&
          array.shape(std::ssize(shape)) == paths) {
        return array;
      }
    }
    return call_python(arrange, py::make_tuple(result, paths)).cast<Array>();
  }

  py::object function;
  py::object arrange;
  py::object variable;
  py::object quiet;
  py::object ndarray;
  std::vector<std::pair<int, int>> places;
  std::vector<py::ssize_t> shape;
  std::vector<std::size_t> lengths;
};

/// It takes the GIL, from whichever thread calls it.
class Callback final : public detail::Function {
 public:
  Callback(std::string name, std::vector<bool> reads, int outputs, const py::object& calling)
      : Function(std::move(name), static_cast<int>(reads.size()), outputs),
        reads_(std::move(reads)),
        calling_(std::make_unique<Calling>(calling)) {
    for (const auto& [first, components] : calling_->places) {
      for (int i = 0; i < std::max(components, 1); ++i) rows_.push_back(first < 0 ? -1 : first + i);
    }
  }

  ~Callback() override {
    const PyGILState_STATE state = may_meet_exit(PyGILState_Ensure);
    calling_.reset();
    PyGILState_Release(state);
  }

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    if (n == 0) return;
    std::size_t paths = n;
    while (std::ranges::count(calling_->lengths, paths) > 0) ++paths;
    auto points = copy(in, n, paths);
    keep_thread_state();
    const Gil gil;
    const auto length = static_cast<py::ssize_t>(paths);
    const Array values = calling_->as_rows(calling_->call(arguments(std::move(points), length)), length);
    detail::require(std::cmp_equal(values.size(), outputs() * paths), name(), " must give ", outputs(),
                    " values for each of ", paths, " points, but gave ", values.size(), " in all");
    for (int j = 0; j < outputs(); ++j) std::copy_n(values.data() + (j * paths), n, out[j]);
  }

  [[nodiscard]] bool attempt(const double* const* in, double* const* out, std::size_t n) const override {
    try {
      evaluate(in, out, n);
    } catch (const py::error_already_set& error) {
      const Gil gil;
      if (!error.matches(PyExc_Exception)) throw;  // Ctrl-C is no refusal
      return false;
    }
    return true;
  }

  [[nodiscard]] bool reads(int input) const override { return reads_.at(input); }
  [[nodiscard]] bool wants_wide_tiles() const override { return true; }

 private:
  /// The function may keep or overwrite its arguments, so it gets a copy. The last point is repeated up to
  /// `paths`.
  [[nodiscard]] std::vector<double> copy(const double* const* in, std::size_t n, std::size_t paths) const {
    std::vector<double> points;
    points.reserve(rows_.size() * paths);
    for (const int row : rows_) {
      if (row >= 0) points.insert(points.end(), in[row], in[row] + n);
      points.insert(points.end(), row < 0 ? paths : paths - n, row < 0 ? 0 : in[row][n - 1]);
    }
    return points;
  }

  [[nodiscard]] py::tuple arguments(std::vector<double> points, py::ssize_t paths) const {
    const auto owner = to_array(std::move(points));
    const double* row = owner.data();
    py::tuple result(calling_->places.size());
    for (std::size_t i = 0; i < result.size(); ++i) {
      const py::ssize_t components = calling_->places[i].second;
      result[i] = components == 0 ? Array(paths, row, owner) : Array({components, paths}, row, owner);
      row += std::max<py::ssize_t>(components, 1) * paths;
    }
    return result;
  }

  std::vector<bool> reads_;
  std::unique_ptr<Calling> calling_;
  std::vector<int> rows_;  // for each row of the arguments its input, or -1 for zeros
};

}  // namespace

detail::FunctionPtr make_callback(std::string name, std::vector<bool> reads, int outputs,
                                  const py::object& calling) {
  return std::make_shared<Callback>(std::move(name), std::move(reads), outputs, calling);
}

}  // namespace levyfbsde::bindings

#include <pybind11/complex.h>

#include <algorithm>
#include <optional>
#include <string>

#include "bindings.hpp"
#include "forward/flows/change_moments.hpp"
#include "measures/families/compound_poisson.hpp"
#include "measures/mixture.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::bindings {
namespace {

using detail::Complex;
using Complexes = py::array_t<Complex, py::array::c_style | py::array::forcecast>;

/// Runs `work` on this thread without the GIL, in such a way that Ctrl-C stops it.
template <class Work>
auto interruptible(const Work& work) {
  const detail::Control control = make_control(1, py::none());
  std::optional<decltype(work())> result;
  without_gil([&] { detail::parallel_for(control, 1, [&](std::size_t, int) { result.emplace(work()); }); });
  return std::move(result).value();
}

/// Calls work(start, count) on every block of an array.
template <class Work>
void in_blocks(std::size_t size, std::size_t block, const Work& work) {
  const detail::Control control = make_control(0, py::none());
  without_gil([&] {
    detail::parallel_for(control, detail::ceil_div(size, block),
                         [&](std::size_t i, int) { work(i * block, std::min(block, size - (i * block))); });
  });
}

Complexes exponent(const Measure& measure, const Complexes& u) {
  Complexes values(u.size());
  const auto in = view(u);
  Complex* out = values.mutable_data();
  in_blocks(in.size(), 64, [&](std::size_t start, std::size_t count) {
    for (std::size_t i = start; i < start + count; ++i) out[i] = measure.exponent(in[i]);
  });
  return values;
}

Array invert_exp1(const Array& y) {
  Array x(y.size());
  const auto in = view(y);
  double* out = x.mutable_data();
  in_blocks(in.size(), 65536, [&](std::size_t start, std::size_t count) {
    exp1_inverse(in.subspan(start, count), {out + start, count});
  });
  return x;
}

py::tuple sample(const Measure& measure, double horizon, double truncation, std::size_t paths,
                 std::uint64_t seed) {
  Jumps jumps = with_control(0, py::none(), detail::sample, measure, horizon, truncation, paths, seed);
  return py::make_tuple(to_array(std::move(jumps.times)), to_array(std::move(jumps.sizes)),
                        to_array(std::move(jumps.offsets)));
}

/// The sizes and levels of `kept_calls` out of `calls` draws. Tests and benchmarks see the series through
/// this.
py::tuple draw(const detail::Truncated& series, std::size_t calls, std::size_t kept_calls, bool with_levels,
               std::uint64_t seed) {
  constexpr std::size_t kBlock = detail::Truncated::kMostTerms;
  detail::require(kept_calls > 0 && kept_calls <= calls, "between 1 and all of the calls must be kept");
  std::vector<double> sizes((kept_calls * kBlock) + detail::kPad);
  std::vector<double> levels(with_levels ? sizes.size() : 0);
  interruptible([&] {
    detail::Stream stream(seed, detail::Purpose::sampling, 0);
    for (std::size_t call = 0; call < calls; ++call) {
      const std::size_t start = call % kept_calls * kBlock;
      series.draw(stream, kBlock, &sizes[start], with_levels ? &levels[start] : nullptr);
      detail::checkpoint();
    }
    return true;
  });
  sizes.resize(kept_calls * kBlock);
  levels.resize(with_levels ? sizes.size() : 0);
  return py::make_tuple(to_array(std::move(sizes)), to_array(std::move(levels)));
}

void bind_truncated(py::module_& module) {
  using detail::Truncated;
  py::classh<Truncated>(module, "Truncated")
      .def(py::init([](const Measure& measure, double n) {
        return interruptible([&] { return detail::truncate(measure, n); });
      }))
      .def_property_readonly("rate", &Truncated::rate)
      .def_property_readonly("compensator", &Truncated::compensator)
      .def("draw", &draw)
      .def("quadrature", [](const Truncated& self, bool kept, const detail::FunctionPtr& rho) {
        detail::require(!rho || (rho->inputs() == 1 && rho->outputs() == 1),
                        "rho must have one input and one output");
        const auto part = kept ? detail::Part::kept : detail::Part::discarded;
        auto rule = interruptible([&] { return self.quadrature(part, rho.get()); });
        return py::make_tuple(to_array(std::move(rule.sizes)), to_array(std::move(rule.weights)));
      });
}

using Table = std::shared_ptr<detail::QuantileTable>;

Table table_of_pieces(const Array& pieces) {
  detail::require(pieces.ndim() == 2 && pieces.shape(1) == 4, "a table of sizes must have rows of 4 numbers");
  std::vector<detail::QuantileTable::Piece> rows;
  for (py::ssize_t i = 0; i < pieces.shape(0); ++i)
    rows.push_back({pieces.at(i, 0), pieces.at(i, 1), pieces.at(i, 2), pieces.at(i, 3)});
  return std::make_shared<detail::QuantileTable>(std::move(rows));
}

py::array pieces_of(const detail::QuantileTable& table) {
  std::vector<double> values;
  for (const auto& [end, first, middle, last] : table.pieces())
    values.insert(values.end(), {end, first, middle, last});
  return to_array(std::move(values)).reshape({table.pieces().size(), std::size_t{4}});
}

void bind_sizes(py::module_& module, py::class_<Measure>& measure) {
  using detail::QuantileTable;
  py::class_<QuantileTable, Table>(module, "QuantileTable")
      .def(py::init(&table_of_pieces))
      .def_static("of_atoms",
                  [](const Array& values, const Array& weights) {
                    return QuantileTable::of_atoms(view(values), view(weights));
                  })
      .def_static(
          "of_function",
          [](const FunctionHandle& quantile, double tolerance) {
            return interruptible([&] { return QuantileTable::of_function(*quantile.function, tolerance); });
          })
      .def_property_readonly("pieces", &pieces_of);
  measure
      .def_static("compound_poisson",
                  [](double intensity, const Table& law) { return detail::compound_poisson(intensity, law); })
      .def_static("independent",
                  [](double intensity, const std::vector<Table>& laws) {
                    return detail::compound_poisson(intensity,
                                                    detail::independent_sizes({laws.begin(), laws.end()}));
                  })
      .def_static("observed",
                  [](double intensity, detail::Matrix samples) {
                    return detail::compound_poisson(intensity, detail::observed_sizes(std::move(samples)));
                  })
      .def_static("subordinated",
                  [](const Measure& clock, std::vector<double> mean, detail::Matrix cov) -> Measure {
                    return Subordinated({clock, std::move(mean), std::move(cov)});
                  })
      .def_property_readonly("means", [](const Measure& self) {
        detail::require(self.dimension() > 0, "scalar sizes have one mean");
        std::vector<double> means = detail::vector_sizes(self)->mean;
        for (double& mean : means) mean *= self.mixture()->mean();
        return means;
      });
}

/// `numbers` are the family's parameters in their order. One that has a single series ignores the choice.
Measure named_measure(const std::string& family, const std::vector<double>& numbers, int choice) {
  const auto series = static_cast<Series>(choice);
  const auto at = [&](std::size_t i) { return numbers.at(i); };
  if (family == "gamma") return Gamma({at(0), at(1), series});
  if (family == "tempered_stable") return TemperedStable({at(0), at(1), at(2), series});
  if (family == "variance_gamma") return VarianceGamma({at(0), at(1), at(2), series});
  if (family == "cgmy") return CGMY({at(0), at(1), at(2), at(3), series});
  if (family == "inverse_gaussian") return InverseGaussian({at(0), at(1)});
  if (family == "nig") return NIG({at(0), at(1), at(2)});
  if (family == "merton") return Merton({at(0), at(1), at(2)});
  if (family == "kou") return Kou({at(0), at(1), at(2), at(3)});
  detail::require(family == "stable", "there is no family called ", family);
  return Stable({at(0), at(1), at(2)});
}

Measure levy_density(const FunctionHandle& density, double lo, double hi) {
  return interruptible([&]() -> Measure { return LevyDensity(*density.function, {.lo = lo, .hi = hi}); });
}

Measure shot_noise(const FunctionHandle& H) {
  return interruptible([&]() -> Measure { return ShotNoise(H.function); });
}

/// A query of a measure as a method that Ctrl-C stops.
template <class... Arguments, class Query>
auto slow_query(Query query) {
  return [query](const Measure& self, Arguments... arguments) {
    return interruptible([&] { return std::invoke(query, self, arguments...); });
  };
}

}  // namespace

void bind_measures(py::module_& module) {
  py::class_<Measure> measure(module, "Measure");
  bind_sizes(module, measure);
  measure.def_static("named", &named_measure)
      .def_static("levy_density", &levy_density)
      .def_static("shot_noise", &shot_noise)
      .def("moment", slow_query<double>(&Measure::moment))
      .def("kept", slow_query<double, double>(&Measure::kept))
      .def("discarded", slow_query<double, double>(&Measure::discarded))
      .def("truncation_for", slow_query<double, double>(&Measure::truncation_for))
      .def("default_truncation", slow_query<double, double, bool>(&detail::default_truncation))
      .def("exponent", &exponent)
      .def("sample", &sample)
      .def("plus", [](const Measure& self, const Measure& other) { return self + other; })
      .def("times", [](const Measure& self, double factor) { return factor * self; })
      .def_property_readonly("mean", &Measure::mean)
      .def_property_readonly("dimension", &Measure::dimension)
      .def_property_readonly("length",
                             [](const Measure& self) { return self.mixture()->allocation().length(); })
      .def_property_readonly("can_be_compensated", &detail::can_be_compensated)
      .def_property_readonly("has_gaussian_limit", &detail::has_gaussian_limit)
      .def_property_readonly("is_subordinator", &detail::is_subordinator);
  bind_truncated(module);
  // For each measure, one that speaks of the changes that its jumps make; or None if it will do itself.
  module.def("measures_to_cut", [](const detail::ForwardEquation& equation) {
    const std::vector<Measure> all = interruptible([&] { return detail::measures_to_cut(equation); });
    std::vector<std::optional<Measure>> result;
    for (const Measure& one : all)
      result.push_back(one.mixture()->changes() ? std::optional(one) : std::nullopt);
    return result;
  });
  module.def("exp1_inverse", &invert_exp1);
}

}  // namespace levyfbsde::bindings

#include "levyfbsde/table.hpp"

#include "functions/interpolation.hpp"
#include "runtime/require.hpp"

namespace levyfbsde {

Table::Table(const std::vector<double>& x, const std::vector<double>& values, std::string_view kind)
    : pieces_(detail::interpolate({}, x, values, kind)) {}

Table::Table(const std::vector<double>& times, const std::vector<double>& strikes,
             const std::vector<std::vector<double>>& values, std::string_view kind) {
  detail::require(!times.empty(), "times must hold at least one knot, but is empty");
  std::vector<double> flat;
  for (const std::vector<double>& row : values) {
    detail::require(row.size() == strikes.size(), "each row of values must hold ", strikes.size(),
                    " numbers, one for each of strikes, got ", row.size());
    flat.insert(flat.end(), row.begin(), row.end());
  }
  pieces_ = detail::interpolate(times, strikes, flat, kind);
}

double Table::operator()(double x) const { return at(1, 0.0, x).value_; }
double Table::operator()(double time, double strike) const { return at(2, time, strike).value_; }
Symbol Table::operator()(const Symbol& x) const { return at(1, 0.0, x); }
Symbol Table::operator()(const Symbol& time, const Symbol& strike) const { return at(2, time, strike); }

Symbol Table::at(int arguments, const Symbol& a, const Symbol& b) const {
  const bool surface = pieces_->axis(0).cells() > 1;
  detail::require(surface == (arguments == 2), surface ? "this table is a surface, and takes two arguments"
                                                       : "this table is a curve, and takes one argument");
  if (!a.graph_ && !b.graph_) return (*pieces_)(a.value_, b.value_);
  return Symbol::apply(pieces_->has_steps() ? "lookup" : "interpolate", a, b, pieces_->handle());
}

}  // namespace levyfbsde

#include "regression/monomials.hpp"

#include <algorithm>
#include <map>
#include <set>

namespace levyfbsde::detail {

double Monomials::count(int features, int degree) {
  double size = 1;
  for (int i = 1; i <= std::min(features, degree); ++i) {
    size = size * (std::max(features, degree) + static_cast<double>(i)) / i;
  }
  return size;
}

Monomials::Monomials(int features, int degree) {
  // Each one below the highest degree is multiplied by its last feature and by all later ones.
  for (int parent = 0; degree > 0 && parent < count(features, degree - 1); ++parent) {
    for (int f = products_[parent].feature; f < features; ++f) products_.push_back({parent, f});
  }
  find_slopes(features);
}

Monomials::Monomials(int features, Reader& reader) {
  for (std::size_t count = reader.length(); count > 0; --count) {
    const int parent = reader.whole(size() - 1);
    products_.push_back({parent, reader.whole(features - 1)});
  }
  find_slopes(features);
}

void Monomials::write(Writer& writer) const {
  writer.number(size() - 1);
  for (std::size_t i = 1; i < size(); ++i) {
    writer.number(products_[i].parent);
    writer.number(products_[i].feature);
  }
}

void Monomials::find_slopes(int features) {
  constexpr std::size_t kHighestDegree = 64;
  using Factors = std::vector<int>;  // a monomial's features in rising order, with repeats
  std::vector<Factors> factors(size());
  std::map<Factors, int> known{{{}, 0}};
  for (std::size_t i = 1; i < size(); ++i) {
    factors[i] = factors[products_[i].parent];
    factors[i].push_back(products_[i].feature);
    Reader::expect(factors[i].size() <= kHighestDegree && std::ranges::is_sorted(factors[i]));
    known[factors[i]] = static_cast<int>(i);
  }
  std::vector<std::vector<Slope>> by_feature(features);
  for (std::size_t i = 1; i < size(); ++i) {
    for (const int f : std::set(factors[i].begin(), factors[i].end())) {
      Factors rest = factors[i];
      rest.erase(std::ranges::find(rest, f));
      Reader::expect(known.contains(rest));
      by_feature[f].push_back(
          {static_cast<int>(i), known[rest], static_cast<double>(std::ranges::count(factors[i], f))});
    }
  }
  for (const auto& slopes : by_feature) {
    slopes_.insert(slopes_.end(), slopes.begin(), slopes.end());
    slope_counts_.push_back(static_cast<int>(slopes.size()));
  }
}

}  // namespace levyfbsde::detail

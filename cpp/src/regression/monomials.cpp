#include "regression/monomials.hpp"

#include <algorithm>
#include <map>
#include <set>

namespace levyfbsde::detail {
namespace {

/// A monomial's features in rising order, with repeats.
using Factors = std::vector<int>;

}  // namespace

double Monomials::count(int features, int degree) {
  double size = 1;
  for (int i = 1; i <= std::min(features, degree); ++i) {
    size = size * (std::max(features, degree) + static_cast<double>(i)) / i;
  }
  return size;
}

Monomials::Monomials(int features, const std::vector<Group>& groups) {
  std::map<Factors, int> known{{{}, 0}};
  for (const Group& group : groups) {
    const std::set<int> members(group.features.begin(), group.features.end());
    std::vector<Factors> layer{{}};
    for (int degree = 1; degree <= group.degree; ++degree) {
      std::vector<Factors> next;
      for (const Factors& parent : layer) {
        for (auto f = members.lower_bound(parent.empty() ? 0 : parent.back()); f != members.end(); ++f) {
          next.emplace_back(parent).push_back(*f);
          if (known.try_emplace(next.back(), static_cast<int>(size())).second)
            products_.push_back({known[parent], *f});
        }
      }
      layer = std::move(next);
    }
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
  std::vector<Factors> factors(size());
  std::map<Factors, int> known{{{}, 0}};
  for (std::size_t i = 1; i < size(); ++i) {
    factors[i] = factors[products_[i].parent];
    factors[i].push_back(products_[i].feature);
    Reader::expect(factors[i].size() <= kHighestDegree && std::ranges::is_sorted(factors[i]));
    known[factors[i]] = static_cast<int>(i);
    linear_ = linear_ && factors[i].size() == 1;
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

// Sets of monomials in several features.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "regression/kernels.hpp"
#include "runtime/record.hpp"

namespace levyfbsde::detail {

/// A set of monomials that starts with 1 and holds every divisor of its members.
class Monomials {
 public:
  /// All monomials up to a total degree.
  Monomials(int features, int degree);
  Monomials(int features, Reader& reader);
  void write(Writer& writer) const;

  /// The size of such a set, which may be far too large to build.
  static double count(int features, int degree);

  [[nodiscard]] std::size_t size() const { return products_.size(); }
  [[nodiscard]] int features() const { return static_cast<int>(slope_counts_.size()); }
  [[nodiscard]] bool linear() const { return products_.back().parent == 0; }
  const Product& operator[](std::size_t i) const { return products_[i]; }
  [[nodiscard]] PolynomialView view(const Scale* scales) const {
    return {products_.data(), size(), slopes_.data(), slope_counts_.data(), scales, slope_counts_.size()};
  }

 private:
  void find_slopes(int features);

  std::vector<Product> products_{{0, 0}};
  std::vector<Slope> slopes_;
  std::vector<int> slope_counts_;
};

using MonomialsPtr = std::shared_ptr<const Monomials>;

}  // namespace levyfbsde::detail

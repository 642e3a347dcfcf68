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
  /// All monomials of these features, up to a total degree.
  struct Group {
    std::vector<int> features;
    int degree;
  };

  Monomials(int features, const std::vector<Group>& groups);
  Monomials(int features, Reader& reader);
  void write(Writer& writer) const;

  /// The size of one group, which may be far too large to build.
  static double count(int features, int degree);

  [[nodiscard]] std::size_t size() const { return products_.size(); }
  [[nodiscard]] int features() const { return static_cast<int>(slope_counts_.size()); }
  [[nodiscard]] bool linear() const { return linear_; }
  const Product& operator[](std::size_t i) const { return products_[i]; }
  [[nodiscard]] PolynomialView view(const Scale* scales) const {
    return {products_.data(), size(), slopes_.data(), slope_counts_.data(), scales, slope_counts_.size()};
  }

 private:
  void find_slopes(int features);

  std::vector<Product> products_{{0, 0}};
  std::vector<Slope> slopes_;
  std::vector<int> slope_counts_;
  bool linear_ = true;
};

using MonomialsPtr = std::shared_ptr<const Monomials>;

}  // namespace levyfbsde::detail

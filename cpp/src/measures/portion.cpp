#include "measures/portion.hpp"

#include <algorithm>
#include <cmath>
#include <set>
#include <utility>

#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

using NumberRows = std::array<std::array<double, Terms::kMostTerms + kPad>, NumberBox::kSides>;

void draw_at(const TermMap& map, const NumberRows& u, std::size_t sides, Stream& stream, std::size_t count,
             double* sizes, double* levels) {
  const std::array rows{u[0].data(), u[1].data(), u[2].data()};
  stream.supply(std::span(rows).first(sides));
  map.draw(stream, count, sizes, levels);
  stream.supply({});
}

}  // namespace

Portion::Portion(TermMap map, std::vector<NumberBox> boxes, double factor)
    : map_(std::move(map)), boxes_(std::move(boxes)), factor_(factor) {
  // Small volumes come first, so that the sums resolve them.
  std::ranges::stable_sort(boxes_, {}, &NumberBox::volume);
  for (double total = 0; const NumberBox& box : boxes_) volumes_.push_back(total += box.volume());
}

void Portion::draw(Stream& stream, std::size_t count, double* sizes, double* levels) const {
  constexpr double kBelowOne = 1 - 0x1p-53;
  alignas(64) NumberRows u;  // NOLINT(*-member-init): drawn into
  const std::size_t sides = std::min(map_.numbers, NumberBox::kSides);
  for (std::size_t side = 0; side < sides; ++side) stream.uniform(u[side].data(), count);
  if (boxes_.size() > 1) stream.uniform(sizes, count);
  const auto place = [&](const NumberBox& box, std::size_t first, std::size_t last) {
    for (std::size_t side = 0; side < sides; ++side) {
      const auto [low, width] = std::pair(box.low[side], box.width[side]);
      for (std::size_t i = first; i < last; ++i) u[side][i] = std::min(low + (width * u[side][i]), kBelowOne);
    }
  };
  if (boxes_.size() == 1) place(boxes_[0], 0, count);
  for (std::size_t i = 0; boxes_.size() > 1 && i < count; ++i) {
    const auto found = std::upper_bound(volumes_.begin(), volumes_.end() - 1, sizes[i] * volumes_.back());
    place(boxes_[found - volumes_.begin()], i, i + 1);
  }
  draw_at(map_, u, sides, stream, count, sizes, levels);
}

std::vector<std::pair<NumberBox, double>> partition(const TermMap& map) {
  constexpr double kDeepest = 44;  // octaves, beyond which numbers next to 1 have too few digits
  // By the number of sides: the equal pieces, and the octaves of the first of those that narrow.
  constexpr std::array kPieces{32, 24, 8};
  constexpr std::array kOctaves{0.5, 0.75, 1.5};
  constexpr double kWidening = 1.0 / 12;  // of the depth, since the deepest boxes matter least
  const std::size_t sides = std::min(map.numbers, NumberBox::kSides);
  const int pieces = kPieces[sides - 1];
  std::set<double> cuts;
  for (int i = 0; i <= pieces; ++i) cuts.insert(static_cast<double>(i) / pieces);
  for (double depth = std::log2(pieces);
       (depth += kOctaves[sides - 1] * std::max(1.0, kWidening * depth)) < kDeepest;)
    cuts.insert({std::exp2(-depth), 1 - std::exp2(-depth)});
  const std::vector edges(cuts.begin(), cuts.end());

  std::vector<std::pair<NumberBox, double>> boxes(1);
  for (std::size_t side = 0; side < sides; ++side) {
    for (auto [box, size] : std::exchange(boxes, {})) {
      for (std::size_t i = 0; i + 1 < edges.size(); ++i) {
        box.low[side] = edges[i];
        box.width[side] = edges[i + 1] - edges[i];
        boxes.emplace_back(box, size);
      }
    }
  }
  alignas(64) NumberRows u{};
  alignas(64) std::array<double, Terms::kMostTerms + kPad> sizes{};
  Stream stream(0, Purpose::sampling, 0);
  for (std::size_t first = 0; first < boxes.size(); first += Terms::kMostTerms) {
    const std::size_t count = std::min(Terms::kMostTerms, boxes.size() - first);
    for (std::size_t i = 0; i < Terms::kMostTerms; ++i) {
      const NumberBox& box = boxes[first + std::min(i, count - 1)].first;
      for (std::size_t side = 0; side < sides; ++side) u[side][i] = box.low[side] + (box.width[side] / 2);
    }
    draw_at(map, u, sides, stream, Terms::kMostTerms, sizes.data(), nullptr);
    for (std::size_t i = 0; i < count; ++i) boxes[first + i].second = sizes[i];
  }
  return boxes;
}

}  // namespace levyfbsde::detail

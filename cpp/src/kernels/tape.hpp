// The instructions of a compiled expression, and the kernel that runs them.
#pragma once

#include <cstddef>
#include <cstdint>

#include "kernels/op.hpp"

namespace levyfbsde::detail {

/// The points that a tape works on at a time: a few rows of this length stay in the first-level cache.
inline constexpr std::size_t kTapeChunk = 512;

struct Operand {
  enum class Place : std::uint8_t { temporary, input, output, constant };
  Place place = Place::temporary;
  int index = 0;
};

class Piecewise;

struct Instruction {
  Op op = Op::constant;
  Operand result, second_result, a, b, c;
  double k = 0;
  double l = 0;
  const Piecewise* table = nullptr;
  bool tested = false;  // an approximation that a comparison or a rounding reads
};

/// A row, or with a mask of 0 one value for all points.
struct Column {
  const double* data;
  std::size_t mask;
};

/// At most a chunk of points. `out` may be a row that is read.
void evaluate_table(const Piecewise& table, Column a, Column b, double* out, std::size_t n);

struct TapeMemory {
  const double* const* in;
  double* const* out;
  double* temporaries;      // rows of kTapeChunk
  const double* constants;  // each 8 times over
};

struct TapeKernels {
  void (*run)(const Instruction* code, std::size_t length, const TapeMemory& memory, std::size_t n);
  /// Axis::locate, by comparing with every knot. Returns how many points it took, which is none if the knots
  /// are too many for that to pay.
  std::size_t (*locate)(const double* knots, std::size_t count, const double* x, std::size_t n,
                        std::int32_t* cells, double* distances);

  static const TapeKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail

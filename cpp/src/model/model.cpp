#include "model/model.hpp"

#include <algorithm>
#include <functional>
#include <utility>

#include "regression/space_specification.hpp"

namespace levyfbsde::detail {

Model::Model(ProblemPtr problem, Level level, Scheme scheme, Features features, MonomialsPtr monomials)
    : problem(std::move(problem)),
      level(std::move(level)),
      scheme(scheme),
      features(std::move(features)),
      monomials(std::move(monomials)),
      slices(this->level.grid.size()) {
  const BackwardEquation& equation = this->problem->equation;
  exercise.assign(slices.size(), equation.obstacle && equation.exercise.empty());
  for (const double t : equation.exercise) exercise[nearest(this->level.grid, t)] = true;
}

// Saved solutions hold this record. A change to it needs a new format version, and this reader must stay.
std::vector<double> Model::write() const {
  Writer writer;
  writer.list(level.grid);
  writer.number(level.adapted);
  for (const TruncatedMeasure& measure : level.measures) {
    writer.number(measure.truncation);
    writer.number(measure.gaussian);
  }
  writer.number(scheme);
  features.write(writer);
  monomials->write(writer);
  writer.number(local);
  writer.number(paths);
  for (const Slice& slice : slices) {
    slice.space->write(writer);
    for (const Coefficients& function : slice.functions) writer.list(function);
    const Scale& state = slice.state;
    for (const double value : {state.centre, state.inverse, state.low, state.high, slice.floor})
      writer.number(value);
  }
  return std::move(writer.record);
}

std::shared_ptr<Model> Model::read(ProblemPtr problem, const FunctionPtr& features,
                                   std::span<const double> record) {
  const ForwardEquation& forward = problem->equation.forward;
  Reader reader(record);
  Level level;
  level.grid = reader.reals();
  Reader::expect(level.grid.size() >= 2 && level.grid.front() == 0 && level.grid.back() == forward.horizon &&
                 std::ranges::adjacent_find(level.grid, std::greater_equal{}) == level.grid.end());
  level.adapted = reader.whole(1) != 0;
  std::vector<double> truncations;
  std::vector<bool> gaussian;
  for (int j = 0; j < forward.measures(); ++j) {
    truncations.push_back(reader.real());
    gaussian.push_back(reader.whole(1) != 0);
  }
  level.measures = truncate_measures(forward, truncations, SmallJumps::drop);
  for (int j = 0; j < forward.measures(); ++j) level.measures[j].gaussian = gaussian[j];
  const auto scheme = static_cast<Scheme>(reader.whole(2));
  Reader::expect(!features || features->inputs() == 1 + forward.dimension());
  Features read_features = Features::read(*problem, features, reader);
  auto monomials = std::make_shared<Monomials>(read_features.count(), reader);
  auto model = std::make_shared<Model>(std::move(problem), std::move(level), scheme, std::move(read_features),
                                       monomials);
  model->local = reader.whole(1) != 0;
  model->paths = reader.whole(std::size_t{1} << 31U);
  for (Slice& slice : model->slices) {
    slice.space = read_space(monomials, reader);
    while (slice.functions.size() < model->functions()) {
      Reader::expect(slice.functions.emplace_back(reader.reals()).size() == slice.space->length());
    }
    slice.state = {reader.real(), reader.real(), reader.real(), reader.real()};
    slice.floor = reader.any();
  }
  Reader::expect(reader.done());
  return model;
}

}  // namespace levyfbsde::detail

// The whole C++ interface. Nothing in the namespace levyfbsde::detail is part of it.
#pragma once

#include "levyfbsde/coefficient.hpp"
#include "levyfbsde/errors.hpp"
#include "levyfbsde/expectation.hpp"
#include "levyfbsde/measures.hpp"
#include "levyfbsde/options.hpp"
#include "levyfbsde/problems.hpp"
#include "levyfbsde/simulate.hpp"
#include "levyfbsde/solve.hpp"
#include "levyfbsde/symbol.hpp"
#include "levyfbsde/table.hpp"

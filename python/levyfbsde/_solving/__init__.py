"""The backward equation at given sizes: bases, the fit, the valuation and the solution."""

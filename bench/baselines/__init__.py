"""`wave` as one would solve it without this library, in NumPy and in parallel Numba.

Both draw Bondesson's series, step by Euler on each path's jump-adapted grid, and go back by the implicit
one-step scheme, with a straight line fitted in each of 24 cells.
"""

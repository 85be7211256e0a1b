"""Stalk layouts, block-sparse matrices, small-matrix functions and solvers. Knows no sheaves."""

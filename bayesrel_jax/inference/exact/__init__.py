"""Algorithms that need no grid: conjugate forms, recursions and contour integrals."""

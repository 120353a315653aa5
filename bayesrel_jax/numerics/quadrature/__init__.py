"""Quadrature rules, their placement, and the answers that are drawn from them."""

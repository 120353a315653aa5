"""Inference for the poly-Weibull and other additive hazards."""

"""Reliability without a parametric model."""

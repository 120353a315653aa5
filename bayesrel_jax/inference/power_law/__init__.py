"""Inference for the power law process."""

"""Inference that is particular to the built-in lifetime distributions."""

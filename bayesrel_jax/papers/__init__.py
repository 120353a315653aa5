"""The five papers: their data, their printed values, and the studies that recompute those.

Everything here is computed through the package's public interface, so it doubles as examples.
"""

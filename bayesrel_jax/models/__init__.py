"""One file a model: its likelihood, curves and simulation."""

"""Benchmarks against the best peers. Run `python -m benchmarks`; `harness` says how to add one."""

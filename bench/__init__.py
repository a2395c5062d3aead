"""Benchmarks, run from a checkout with `python -m bench`. docs/performance.md has the method."""

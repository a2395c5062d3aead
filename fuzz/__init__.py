"""Fuzzers and deterministic simulation: `python -m fuzz`. docs/testing.md has the method."""

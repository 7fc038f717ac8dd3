"""Runs the real programs among real peers, for the checks and the benchmarks. See docs/development/testing.md."""

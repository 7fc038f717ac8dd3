"""docs/performance.md has the figures, and docs/development/benchmarks.md the methods."""

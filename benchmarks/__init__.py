"""Benchmarks: each runs us and our peers in turn, and reports ratios. See docs/performance.md."""

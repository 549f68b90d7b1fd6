"""Benchmarks of speed, memory and rate. See docs/performance.md."""

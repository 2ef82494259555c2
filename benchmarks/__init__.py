"""Measurements behind the figures in docs/results.md. Each module runs with `python -m benchmarks.NAME`."""

"""Benchmark grids."""

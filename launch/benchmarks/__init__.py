"""Benchmarks and scaling tests. Every figure is a median, and every ratio comes from one run."""

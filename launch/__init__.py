"""Experiments, benchmarks and cluster launchers. Run the modules from the checkout, as the Makefile does."""

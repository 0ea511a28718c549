"""What is measured of a run: its progress in each outer loop, and the scores of its result."""

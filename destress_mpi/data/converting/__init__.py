"""From raw files to a data file; `conversion` runs the passes."""

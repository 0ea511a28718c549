"""One reader for each format of raw data. `detect.open_source` chooses it, and `base` says what it must give."""

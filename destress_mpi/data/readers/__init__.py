"""One reader for each kind of raw file."""

"""The format version of everything in a run folder. A new one needs fixtures of the last, and a migration."""

FORMAT_VERSION = 4

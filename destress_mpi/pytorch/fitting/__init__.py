"""Setting a module up for a run, by trying it on a few rows. `stages.py` has the order."""

"""The driver loop and all that surrounds it: set-up, monitor, guard, checkpoints and the run folder."""

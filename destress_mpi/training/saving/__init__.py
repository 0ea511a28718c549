"""The state of a run as values: to go back to, for checkpoints, and to hand on to other agents."""

"""The agents, the one driver loop, and what watches it: the monitor and steering."""

"""Launchers for Slurm, PBS and plain lists of hosts."""

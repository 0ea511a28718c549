"""Losses and gradients on arrays."""

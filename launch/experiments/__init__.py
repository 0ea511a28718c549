"""The paper's experiments and the tuned comparison."""

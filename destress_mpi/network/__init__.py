"""Graphs, mixing weights and the exchange between neighbours."""

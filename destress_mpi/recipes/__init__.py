"""Recipes for public data sets."""

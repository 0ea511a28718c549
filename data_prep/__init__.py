"""Recipes for named public data sets. Run each from the checkout, as `python -m data_prep.NAME`."""

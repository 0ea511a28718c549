"""The readers of typed columns, which go through Arrow: Parquet, JSON Lines and frames."""

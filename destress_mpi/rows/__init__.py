"""Getting a rank's agents their rows: from files, arrays, frames or the built-in digits.

Each source describes its sites, `data/agreement.py` compares and pools those descriptions, and the source applies the
result. `source.load_rows` goes through that.
"""

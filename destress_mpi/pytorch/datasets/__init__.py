"""Map-style Datasets as a source of rows. Their items are read as batches need them."""

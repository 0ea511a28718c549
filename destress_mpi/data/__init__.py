"""File readers, the HDF5 format, partitions and one agent's shard."""

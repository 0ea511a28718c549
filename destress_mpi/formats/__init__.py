"""What data files and graph files share: text streams, cells, dialects and array files."""

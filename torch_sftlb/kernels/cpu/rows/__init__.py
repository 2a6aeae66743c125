"""Order statistics of rows: sorting, selection, and means over cells."""

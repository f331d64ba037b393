"""Files to matrices: readers, the encoding of columns and labels, and shards."""

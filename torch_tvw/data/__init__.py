"""Files to matrices: `readers` turn bytes into cells, and the rest turns cells into features."""

"""From bytes to cells. `sources` is the way in, and picks the reader."""

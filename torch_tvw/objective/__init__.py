"""What is minimized: the mean of a loss over rows, plus a penalty."""

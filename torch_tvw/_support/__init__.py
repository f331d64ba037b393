"""What knows nothing of training: files, memory, arrays on disk, signals, events and tensors."""

"""What knows nothing of training: files, memory, signals, events, payloads and tensors."""

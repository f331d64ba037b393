"""Processes and messages: the communicator, the connections under it, and the local launcher."""

"""The hook, and the only code that sends anything between processes."""

"""The hook: rounds, mixing, drift correction and transports."""

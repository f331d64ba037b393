"""Moved to `matrices`."""

# FORWARD
from .matrices import fingerprint, shard_fingerprints

__all__ = ["fingerprint", "shard_fingerprints"]

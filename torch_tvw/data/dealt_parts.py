"""Moved to `loading`."""

# FORWARD
from .loading import assign_parts as deal
from .loading import listing_checksum, own_parts

__all__ = ["deal", "listing_checksum", "own_parts"]

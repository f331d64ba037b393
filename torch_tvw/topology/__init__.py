"""Graphs, their spectrum, and files of edges."""

from .graph import Topology

__all__ = ["Topology"]

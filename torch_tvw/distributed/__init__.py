"""Processes and messages: rendezvous, connections, peers, collectives and the local launcher."""

from .graph import Links, cycle_length, links_of  # noqa: F401  # FORWARD

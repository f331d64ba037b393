"""Users' text on a terminal."""


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file can't steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)

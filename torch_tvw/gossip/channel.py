from .transports import Channel, Message  # noqa: F401  # FORWARD

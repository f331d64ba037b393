from .tensors import to_tensor  # noqa: F401  # FORWARD

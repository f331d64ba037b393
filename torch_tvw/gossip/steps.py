from .wrappers import StepHooks  # noqa: F401  # FORWARD

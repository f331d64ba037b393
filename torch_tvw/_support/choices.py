"""The words that options choose from, and shared defaults, in one place and cheap to import."""

from ..errors import require_choice

COMPRESSIONS = ("int8",)
ENGINES = ("compiled", "lightning")
LOSSES = ("hinge", "squared-hinge", "logistic", "squared")
MODES = ("diffusion", "consensus")
PEER_LOSS_POLICIES = ("raise", "continue")
SPLITS = ("shuffle", "contiguous", "by-label")
TOPOLOGIES = ("ring", "star", "complete", "grid", "exponential", "random")
ALL_TOPOLOGIES = (*TOPOLOGIES, "one-peer")  # With those that change by round.
DEFAULT_TOL, DEFAULT_MAX_ITER = 1e-3, 1000


def loss_name(loss: str) -> str:
    """Return the loss as `LOSSES` spells it; scikit-learn's `squared_hinge` is understood."""
    return require_choice("loss", "squared-hinge" if loss == "squared_hinge" else loss, LOSSES)

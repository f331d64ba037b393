"""The words that options choose from, spelled in one place and cheap to import."""

from ..errors import require_choice

ENGINES = ("compiled", "lightning")
LOSSES = ("hinge", "squared-hinge", "logistic", "squared")
MODES = ("diffusion", "consensus")
PEER_LOSS_POLICIES = ("raise", "continue")
SPLITS = ("shuffle", "contiguous", "by-label")
TOPOLOGIES = ("ring", "star", "complete", "grid", "exponential", "random")


def loss_name(loss: str) -> str:
    """Return the loss as `LOSSES` spells it; scikit-learn's `squared_hinge` is understood."""
    return require_choice("loss", "squared-hinge" if loss == "squared_hinge" else loss, LOSSES)

"""The words that options choose from, and shared defaults, in one place and cheap to import."""

COMPRESSIONS = ("int8",)
ENGINES = ("compiled", "lightning")
MODES = ("diffusion", "consensus")
PEER_LOSS_POLICIES = ("raise", "continue")
SPLITS = ("shuffle", "contiguous", "by-label")
TOPOLOGIES = ("ring", "star", "complete", "grid", "exponential", "random")
ALL_TOPOLOGIES = (*TOPOLOGIES, "one-peer")  # With those that change by round.
DEFAULT_TOL, DEFAULT_MAX_ITER = 1e-3, 1000

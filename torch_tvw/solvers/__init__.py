"""The two stages of training: `sgd` is TVW, compiled, and `polish` proves the optimum."""

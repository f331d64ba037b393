"""The training loop. `tvw train` watches it, and the estimators don't."""

from .._support.payloads import Arrays
from .engine.compiled import CompiledEngine
from .plan import Plan


class Watcher:
    """Training runs to `next_stop`, calls `visit`, and repeats until it has taken `steps`."""

    def __init__(self, plan: Plan) -> None:
        self.steps = self.next_stop = plan.steps()
        self.members = list(range(plan.partition.size))

    def visit(self, engine: CompiledEngine) -> bool:
        """Do what is due at this step. Return whether ranks were lost since the last visit."""
        return False


def gossip(plan: Plan, watcher: Watcher, done: int, saved: Arrays) -> CompiledEngine:
    """Take the plan's steps, going on from the state `saved` after `done` of them."""
    partition, request = plan.partition, plan.request
    rule = plan.settings.rule(plan.problem, partition.topology)._replace(predicts=request.watched)
    engine = CompiledEngine(plan.problem, rule, partition, plan.shards, request.threads)
    if done:
        engine.load(done, saved)
    while engine.done < watcher.steps:
        engine.run(watcher.next_stop)
        if watcher.visit(engine):
            engine.regroup([node for rank in watcher.members for node in partition.nodes_of(rank)])
    return engine

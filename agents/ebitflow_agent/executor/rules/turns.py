"""Frees the qubits of a protocol whose turn has ended, since the next turn counts on them."""

import math

from ebitflow_agent.drivers._runner import turn_of
from ebitflow_agent.executor.rules.writer import RuleWriter
from ebitflow_agent.executor.state.flows import StoredQubit
from ebitflow_agent.executor.state.node import Node


class TurnEnds:
    """Only pairs that wait for a partner are given up. Those that wait for a message go on."""

    def __init__(self, node: Node, writer: RuleWriter) -> None:
        self._node, self._writer = node, writer
        self.due_s = math.inf
        """The next change of turn."""
        self._since_s = -math.inf
        self._resting: set[int] = set()
        """The link rules whose turn it is not."""

    def follow_rules(self) -> None:
        self.due_s, self._since_s, self._resting = math.inf, self._node.now_s, set()
        for rule in self._writer.rules.links:
            is_standing, changes_s = turn_of(rule, self._node.now_s)
            self.due_s = min(self.due_s, changes_s)
            if not is_standing:
                self._resting.add(rule.id)

    def free_qubits(self) -> None:
        if not self._since_s <= self._node.now_s < self.due_s:
            self.follow_rules()
        if self._resting and self._node.held:
            self._node.discard_where(self._waits_out_of_turn)

    def _waits_out_of_turn(self, held: StoredQubit) -> bool:
        flow = held.flow
        is_queued = flow.is_reserved and (flow.is_swapped_by_rule or flow.is_queued_here)
        return is_queued and held.rule in self._resting

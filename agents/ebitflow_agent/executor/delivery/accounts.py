"""The accounts of the requests that end at a node, which follow its schedules."""

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from ebitflow_agent.executor.delivery.account import Account, LocalPair
from ebitflow_agent.executor.delivery.agreement import FirstEnd, SecondEnd
from ebitflow_agent.executor.probes.promises import is_mismatch
from ebitflow_agent.executor.state.node import Node
from ebitflow_agent.executor.state.outcomes import AgreementMessage
from ebitflow_api.messages.schedule import Flow, Terms

_RETRY_S = 0.2
_PATIENCE_S = (1.0, 10.0)
"""The least and the most. Between them it is t_cut."""
_KEPT_ENDED = 2048
_PROBE_KEPT_S = 20.0


class Delivery(NamedTuple):
    """News of a request for its readers at this node."""

    account: Account
    first: int
    """The number of the first of these pairs."""
    pairs: list[LocalPair]


class _Probe(NamedTuple):
    basis: int
    outcome: int
    flow: Flow | None
    """None if it is the other end's."""
    time_s: float


class Accounts:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._accounts: dict[str, Account] = {}
        self._ended: dict[str, None] = {}
        """The requests that no schedule has any more, oldest first."""
        self._unshrunk: deque[tuple[float, Account]] = deque()
        """Those that ended lately, and when. Their last probes may still come."""
        self.touched: dict[str, Account] = {}
        """Those that may have something to say or to publish."""
        self.due_s = math.inf
        self._unix_s, self._next_end_s = 0.0, math.inf
        self._probes: dict[tuple[str, int], _Probe] = {}
        """By other end and pair: the outcome of the end that was first to tell."""

    def __contains__(self, request: str) -> bool:
        return request in self._accounts

    def of(self, flow: Flow) -> Account:
        """A trial comes with no terms, and gets an account for its probes alone."""
        if (account := self._accounts.get(flow.request)) is None:
            partner = flow.ends[flow.ends[0] == self._node.name]
            account = self._accounts[flow.request] = Account(
                Terms(flow.request, partner, flow.owner, is_agreed=False)
            )
        self.touched[flow.request] = account
        return account

    def follow_schedules(self) -> None:
        """A request keeps the terms that it came with, since its readers rely on them."""
        node, schedules = self._node, self._node.program.schedules
        listed = {terms.request: terms for schedule in schedules for terms in schedule.terms}
        for key, terms in listed.items():
            account = self._accounts.get(key)
            if account is None:
                self._open(terms)
            elif account.terms.is_agreed == terms.is_agreed:
                account.terms = account.terms._replace(contrast=terms.contrast)
            elif account.terms.frozen == terms.frozen and not account.is_stopped:
                self._reopen(terms, account)
        wanted = listed.keys() | {flow.request for s in schedules for flow in s.flows}
        for key in wanted:
            self._ended.pop(key, None)
        protocols = {flow.spec.protocol for flow in node.program.flows.values()}
        for key in self._accounts.keys() - self._ended.keys():
            self._accounts[key].keep_promises(protocols)
            if key in wanted:
                continue
            self._ended[key] = None
            self.touched[key] = self._accounts[key]
            self._accounts[key].withdraw(node.steady_s)
            self._unshrunk.append((node.steady_s, self._accounts[key]))
        while self._unshrunk and self._unshrunk[0][0] < node.steady_s - _PROBE_KEPT_S:
            self._unshrunk.popleft()[1].shrink()
        for key in list(self._ended)[:-_KEPT_ENDED]:
            del self._ended[key], self._accounts[key]
        self._next_end_s = 0.0
        self.note_unix_time(self._unix_s)

    def _reopen(self, terms: Terms, old: Account) -> None:
        """The other end's agent was replaced by one that can agree, or by one that cannot."""
        if old.pairs > terms.counted_pairs:
            terms = terms._replace(
                counted_pairs=old.pairs, counted_bits=old.bits, skipped=old.skipped
            )
        # Terms for ends that do not agree state no limits, so the first may come only now.
        first = old.terms
        if min(first.target_pairs, first.target_bits, first.end_time_s) < math.inf:
            terms = terms._replace(
                target_pairs=first.target_pairs,
                target_bits=first.target_bits,
                end_time_s=first.end_time_s,
            )
        self._open(terms._replace(unused_index=old.unused_index))

    def _open(self, terms: Terms) -> None:
        kind = FirstEnd if self._node.name < terms.partner else SecondEnd
        account = kind(terms, self._node.program.epoch) if terms.is_agreed else Account(terms)
        self._accounts[terms.request] = self.touched[terms.request] = account

    def note_unix_time(self, unix_s: float) -> None:
        """Stop the requests whose end has come."""
        self._unix_s = unix_s
        if unix_s < self._next_end_s:
            return
        self._next_end_s = math.inf
        for key, account in self._accounts.items():
            if account.terms.end_time_s > unix_s:
                self._next_end_s = min(self._next_end_s, account.terms.end_time_s)
            elif not account.is_stopped:
                account.stop()
                self.touched[key] = account

    def hear(self, peer: str, statements: Iterable[AgreementMessage]) -> None:
        for statement in statements:
            account = self._accounts.get(statement.request)
            if account is not None and account.terms.partner == peer:
                account.hear(statement, self._node.steady_s)
                self.touched[statement.request] = account

    def take_own_probe(self, pair: int, basis: int, outcome: int, flow: Flow) -> None:
        partner = flow.ends[flow.ends[0] == self._node.name]
        self._match((partner, pair), _Probe(basis, outcome, flow, self._node.steady_s))

    def take_their_probes(self, peer: str, rows: Iterable[tuple[int, int, int]]) -> None:
        for pair, basis, outcome in rows:
            if 0 <= basis < 3 and outcome in (0, 1):
                self._match((peer, pair), _Probe(basis, outcome, None, self._node.steady_s))

    def _match(self, key: tuple[str, int], probe: _Probe) -> None:
        earlier = self._probes.setdefault(key, probe)
        if (earlier.flow is None) == (probe.flow is None):
            return
        del self._probes[key]
        if (flow := probe.flow or earlier.flow) and earlier.basis == probe.basis:
            account = self.of(flow)
            is_bad = is_mismatch(probe.basis, probe.outcome, earlier.outcome)
            account.refuted_bits += account.promise(flow).take_probe(probe.basis, is_bad)

    def sweep(self) -> None:
        oldest_s = self._node.steady_s - _PROBE_KEPT_S
        self._probes = {key: p for key, p in self._probes.items() if p.time_s > oldest_s}

    def settle(self) -> list[Delivery]:
        """End a round: tell the other ends what is new, and return what readers may know."""
        node, running, deliveries = self._node, self._node.program.running, []
        now_s, touched, self.touched = node.steady_s, self.touched, {}
        if now_s >= self.due_s:
            touched |= {key: a for key, a in self._accounts.items() if a.due_s < math.inf}
            self.due_s = math.inf
        ticks_s = 4 * running.tick_s * node.program.is_periodic
        patience_s = min(max(running.t_cut_s, _PATIENCE_S[0]), _PATIENCE_S[1]) + ticks_s
        for account in touched.values():
            if statement := account.speak(now_s, _RETRY_S + ticks_s, patience_s):
                node.outbox[account.terms.partner].statements.append(statement)
            self.due_s = min(self.due_s, account.due_s)
            pairs, account.published = account.published, []
            deliveries.append(Delivery(account, account.pairs - len(pairs), pairs))
        return deliveries

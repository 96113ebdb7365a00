"""The requests, open and lately ended."""

from collections import deque
from collections.abc import Callable, Container
from dataclasses import dataclass, field, replace
from typing import Literal

from ebitflow.daemon.core.events import Events
from ebitflow.daemon.core.probing import Probing
from ebitflow.daemon.core.roster import Attachment
from ebitflow.daemon.core.terms import Terms
from ebitflow.keyrate.outlook import KeyForecast
from ebitflow.planner.model.resources import Mix, mean_state, total
from ebitflow.planner.model.steps import Step
from ebitflow.planner.sharing.allocation import meets
from ebitflow_api.errors import NotFoundError, ServiceError
from ebitflow_api.messages import schedule as api
from ebitflow_api.messages.audit import delivered
from ebitflow_api.v1 import control_pb2 as pb
from ebitflow_api.v1.telemetry import Audit, Tally

Ending = Literal["closed", "completed", "expired"]

KEPT_ENDED = 1000
_AUDITS_AVERAGED = 10
_USUAL_BITS_PER_PAIR = 0.7
_MOST_PAIRS_HZ = 1e6
"""No agent numbers pairs this fast, so a request's age bounds the indices that it has used."""
_FINAL_COUNT_S = 15.0
"""An end gives up on its partner after 10 s, and then reports."""


@dataclass(frozen=True)
class Progress:
    """Totals, and how far the counting agent's own totals had come in its session."""

    pairs: int = 0
    promised_bits: float = 0.0
    session: str = ""
    session_pairs: int = 0
    session_bits: float = 0.0
    refuted_bits: float = 0.0
    is_final: bool = False
    is_in_doubt: bool = False
    """The ends may differ in their last pairs, or have not said how many they have."""
    skipped: int = 0
    """How many indices the ends passed over when both had lost count."""

    def after(self, report: pb.Progress, session: str, *, is_first_end: bool) -> "Progress":
        figures = (report.pairs, report.promised_bits, report.refuted_bits)
        if not all(0 <= n < api.MAX_COUNT for n in figures) or report.skipped > report.pairs:
            return self
        if report.is_agreed:
            return self._after_agreed(report, is_first_end)
        return self._after_alone(report, session) if is_first_end and not self.is_final else self

    def _after_agreed(self, report: pb.Progress, is_first_end: bool) -> "Progress":
        next_index, has_ended = self.pairs + self.skipped, report.is_final or report.is_in_doubt
        if report.pairs < next_index:
            # It is a moment behind its partner, or has restarted. Or it will stay behind.
            return replace(self, is_in_doubt=True) if has_ended else self
        if report.pairs == next_index:
            is_exact = self.is_final and not self.is_in_doubt
            if is_exact or not (has_ended or is_first_end):
                return self
        # An agent of the second release states no skipped indices, and calls a doubt final.
        skipped = min(max(self.skipped, report.skipped), report.pairs)
        was_wrong = self.is_final and report.pairs > next_index
        return Progress(
            report.pairs - skipped,
            report.promised_bits,
            refuted_bits=report.refuted_bits,
            is_final=report.is_final or (self.is_final and not was_wrong),
            is_in_doubt=report.is_in_doubt or was_wrong or (self.is_in_doubt and not has_ended),
            skipped=skipped,
        )

    def _after_alone(self, report: pb.Progress, session: str) -> "Progress":
        pairs, bits = report.pairs, report.promised_bits
        old = self if session == self.session else Progress(self.pairs, self.promised_bits)
        if pairs <= old.session_pairs or bits < old.session_bits:
            return self
        total_bits = old.promised_bits + bits - old.session_bits
        total = old.pairs + pairs - old.session_pairs
        return Progress(total, total_bits, session, pairs, bits, skipped=self.skipped)


@dataclass(frozen=True)
class Stored:
    """The part of a request that outlives the controller."""

    id: str
    owner: str
    terms: Terms
    opened_time_s: float
    ending: Ending | None = None
    progress: Progress = Progress()
    sessions: tuple[str, str] = ("", "")
    """For its source and its destination: the agent before which none there had the request."""


@dataclass
class Request:
    stored: Stored
    mix: Mix | None = None
    """What the committed schedules give it, or None before its first plan."""
    reason: str = ""
    epoch: int = 0
    improving: bool = False
    guarantee_broken: bool = False
    guarantee_breaks: int = 0
    is_restored: bool = False
    """It was opened before a restart, so its agents may be serving it."""
    is_listed: bool = False
    """Its terms have gone into a decision, which may yet be installed."""
    told_ends: dict[str, bool] = field(default_factory=dict)
    """Those that this run has sent its terms, and whether that agent gives pairs an index."""
    probing: Probing = field(default_factory=Probing)
    _for_ends: tuple[object, dict[str, api.Terms]] = (None, {})
    audits: deque[tuple[float, list[Tally]]] = field(
        default_factory=lambda: deque(maxlen=_AUDITS_AVERAGED)
    )

    @property
    def id(self) -> str:
        return self.stored.id

    @property
    def terms(self) -> Terms:
        return self.stored.terms

    @property
    def state(self) -> str:
        if self.stored.ending:
            return self.stored.ending
        return "planning" if self.mix is None else "active" if self.mix else "blocked"

    @property
    def has_met_target(self) -> bool:
        done, target = self.stored.progress, self.terms.target
        bits = done.promised_bits - done.refuted_bits
        return target is not None and (bits if self.terms.unit == "bits" else done.pairs) >= target

    @property
    def has_lost_target(self) -> bool:
        """Its ends stop when both have lost count, since they could deliver the target twice."""
        return bool(self.stored.progress.skipped) and self.terms.target is not None

    def has_old_end(self, too_old: Container[str]) -> bool:
        """Whether an end cannot agree on pairs, so that no final count is to be expected."""
        was_counted_alone = bool(self.stored.progress.session)
        return was_counted_alone or any(
            not self.told_ends.get(end, end not in too_old)
            for end in (self.terms.source, self.terms.destination)
        )

    @property
    def promised(self) -> dict[str, float]:
        """The fidelity of each of its protocols."""
        return {share.column.step.id: share.column.state[0] for share in self.mix or ()}

    @property
    def refuted_protocols(self) -> list[Step]:
        return [s.column.step for s in self.mix or () if s.column.step.id in self.probing.refuted]

    def for_ends(self, *, is_agreed: bool) -> dict[str, api.Terms]:
        """Its terms as its two agents get them, by node."""
        terms, contrast = self.terms, self.probing.contrast
        if self._for_ends[0] != (is_agreed, contrast):
            by_node = {
                end: terms.for_end(end, self.id, self.stored.owner, contrast, is_agreed=is_agreed)
                for end in (terms.source, terms.destination)
            }
            self._for_ends = ((is_agreed, contrast), by_node)
        return self._for_ends[1]

    def probe_share(self, usual: float) -> float:
        pairs = None
        if self.terms.unit == "bits" and self.terms.target:
            pairs = self.terms.target / _USUAL_BITS_PER_PAIR
        return self.probing.share(usual, pairs)

    def key_forecast(self) -> KeyForecast | None:
        if (key := self.terms.goal.key) is None:
            return None
        mix, key = self.mix or (), replace(key, contrast=self.probing.contrast)
        rate_hz = sum(share.rate_hz for share in mix) * (1 - self.probing.usual_share)
        return key.forecast(mean_state(mix), rate_hz)

    def probed_bps(self) -> tuple[float, float] | None:
        """With its standard error."""
        if (measured := self.probing.measured()) is None or measured.rate_hz is None:
            return None
        rate_hz = 0.0 if self.state == "blocked" else measured.rate_hz
        return rate_hz * measured.estimate.bits_per_pair, rate_hz * measured.estimate.bits_error

    def audited(self, last: int = _AUDITS_AVERAGED) -> tuple[float, float | None] | None:
        """Delivered bit/s and fidelity over the last few audits, if there were any."""
        if not self.audits:
            return None
        by_protocol: dict[str, list[int]] = {}
        audits = list(self.audits)[-last:]
        for _, tallies in audits:
            for tally in tallies:
                counts = by_protocol.get(tally.protocol, [0, 0, 0, 0])
                by_protocol[tally.protocol] = [*map(sum, zip(counts, tally.errors, strict=True))]
        result = delivered(by_protocol.values())
        return result.bits / sum(interval_s for interval_s, _ in audits), result.fidelity


class Requests:
    def __init__(self, on_change: Callable[[Request], None], events: Events) -> None:
        self.open: dict[str, Request] = {}
        """Oldest first."""
        self.ended: dict[str, Request] = {}
        self.unsaved: set[str] = set()
        """Those whose progress or ending the store does not have yet."""
        self._count_due_s: dict[str, float] = {}
        """For those that have ended with no final count: until when it may take."""
        self._by_key: dict[tuple[str, str], Request] = {}
        self._on_change, self._events = on_change, events

    def find(self, request_id: str) -> Request:
        request = self.open.get(request_id) or self.ended.get(request_id)
        if request is None:
            raise self.missing(request_id)
        return request

    @staticmethod
    def missing(request_id: str) -> NotFoundError:
        return NotFoundError(f"unknown request {request_id[:64]!r}")

    def repeat_of(self, owner: str, terms: Terms) -> Request | None:
        """The request that this owner opened with the same idempotency key."""
        earlier = self._by_key.get((owner, terms.idempotency_key))
        if earlier is not None and earlier.terms != terms:
            raise ServiceError(
                "ALREADY_EXISTS", f"request {earlier.id} has this idempotency key and other terms"
            )
        return earlier

    def add(self, stored: Stored) -> Request:
        request = Request(stored)
        (self.ended if stored.ending else self.open)[stored.id] = request
        if stored.terms.idempotency_key:
            self._by_key[stored.owner, stored.terms.idempotency_key] = request
        return request

    def end(self, request: Request, ending: Ending) -> None:
        request.stored = replace(request.stored, ending=ending)
        request.mix, request.reason, request.audits = [], "", deque(maxlen=0)
        request.improving = request.guarantee_broken = False
        self.ended[request.id] = self.open.pop(request.id)
        self.unsaved.add(request.id)
        while len(self.ended) > KEPT_ENDED:
            oldest = self.ended.pop(next(iter(self.ended)))
            self._by_key.pop((oldest.stored.owner, oldest.terms.idempotency_key), None)
            self.unsaved.discard(oldest.id)
        self._on_change(request)

    def set_plan(
        self, request: Request, mix: Mix, reason: str, improving: bool, epoch: int
    ) -> None:
        if (mix, reason, improving) == (request.mix, request.reason, request.improving):
            return
        if mix != request.mix:
            request.epoch = epoch
        request.mix, request.reason, request.improving = mix, reason, improving
        request.probing.follow(request.promised)
        self._judge(request)

    def _judge(self, request: Request) -> None:
        owed = request.terms.guaranteed_rate
        broken = not meets(total(request.mix or ()), owed) or bool(owed and request.probing.refuted)
        if broken != request.guarantee_broken:
            request.guarantee_broken = broken
            request.guarantee_breaks += broken
            news = "broken" if broken else "restored"
            self._events.record(f"the guarantee of request {request.id} is {news}", warning=broken)
        self._on_change(request)

    def count(self, report: pb.Progress, node: str, session: str) -> None:
        """The count is the agents', also for a request that has ended."""
        request = self.open.get(report.request) or self.ended.get(report.request)
        if request is not None and node in (request.terms.source, request.terms.destination):
            is_first_end = node == request.terms.goal.source
            progress = request.stored.progress.after(report, session, is_first_end=is_first_end)
            self._set_progress(request, progress)

    def _set_progress(self, request: Request, progress: Progress) -> None:
        if progress != request.stored.progress:
            request.stored = replace(request.stored, progress=progress)
            self.unsaved.add(request.id)
            self._on_change(request)

    def add_count(self, terms: pb.EndTerms, node: str, agent: Attachment, unix_s: float) -> None:
        """Tell the agent that gets these terms what is known of the pairs before its time."""
        request = self.open.get(terms.request) or self.ended.get(terms.request)
        if request is None:
            return
        stored, side = request.stored, node == request.terms.destination
        if not request.told_ends.get(node, request.is_restored):
            source, destination = stored.sessions
            sessions = (source, agent.session) if side else (agent.session, destination)
            if sessions != stored.sessions:
                stored = request.stored = replace(stored, sessions=sessions)
                self.unsaved.add(request.id)
        request.told_ends[node] = api.TERMS in agent.features
        done = stored.progress
        terms.counted_pairs, terms.skipped = done.pairs + done.skipped, done.skipped
        terms.counted_bits, terms.refuted_bits = done.promised_bits, done.refuted_bits
        if stored.sessions[side] != agent.session:
            by_age = int((unix_s - stored.opened_time_s) * _MOST_PAIRS_HZ)
            terms.unused_index = max(by_age, terms.counted_pairs + int(_MOST_PAIRS_HZ))

    def await_count(self, request: Request, now_s: float) -> None:
        """Of a request that has ended."""
        may_have_pairs = request.is_listed or request.is_restored
        self._count_due_s[request.id] = now_s + (_FINAL_COUNT_S if may_have_pairs else 0.0)

    def give_up_on_counts(self, now_s: float, too_old: Container[str]) -> None:
        for key in [key for key, due_s in self._count_due_s.items() if due_s <= now_s]:
            del self._count_due_s[key]
            if (request := self.ended.get(key)) is None or request.stored.progress.is_final:
                continue
            if not (request.told_ends or request.is_restored):
                self._set_progress(request, replace(request.stored.progress, is_final=True))
            elif not request.has_old_end(too_old):
                self._set_progress(request, replace(request.stored.progress, is_in_doubt=True))

    def take_probes(self, request: Request, report: pb.Progress, usual_share: float) -> bool:
        """Return whether the request now needs another share of probes."""
        probing, share = request.probing, request.probe_share(usual_share)
        known = set(probing.refuted)
        probe_hz = usual_share * sum(share.rate_hz for share in request.mix or ())
        probing.take(report, request.promised, probe_hz, len(self.open))
        for key in probing.refuted.keys() - known:
            promised = f"the fidelity of {probing.refuted[key]:.3f}"
            self._events.record(f"probes refute {promised} of request {request.id}", warning=True)
        if request.mix:
            self._judge(request)
        return request.probe_share(usual_share) != share

    def audit(self, audit: Audit) -> None:
        by_request: dict[str, list[Tally]] = {}
        for tally in audit.tallies:
            by_request.setdefault(tally.request, []).append(tally)
        for request in self.open.values():
            # The time before its first pair would only drag the average down.
            if request.audits or request.id in by_request:
                request.audits.append((audit.interval_s, by_request.get(request.id, [])))
                self._on_change(request)

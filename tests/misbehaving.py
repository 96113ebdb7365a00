"""Devices and peers that misbehave, in virtual time."""

import copy
import math
import random
from dataclasses import replace

from ebitflow_agent.drivers import DeviceError
from ebitflow_agent.executor.state.outcomes import Outcomes

NONSENSE = (
    lambda result: replace(result, swaps=[7] * max(1, len(result.swaps))),
    lambda result: replace(result, measurements=[2] * max(1, len(result.measurements))),
    lambda result: replace(result, purifications=[*result.purifications, 0]),
    lambda result: replace(result, time_s=math.nan),
    lambda result: replace(result, heralds=[*result.heralds] * 2 or None),
    lambda result: "done",
)


class FaultyLayer:
    """Takes the place of a virtual network's physical layer. `chance` is of each call failing."""

    def __init__(self, network, seed, chance=0.0, kinds=("not run", "run", "nonsense")):
        self._network, self._layer, network.world = network, network.world, self
        self._rng, self.chance, self._kinds = random.Random(seed), chance, kinds
        self._offsets_s = dict.fromkeys(self._layer.nodes, 0.0)
        self.failures = 0

    def __getattr__(self, name):
        return getattr(self._layer if hasattr(self._layer, name) else self._layer.layer, name)

    def set_clock(self, node, offset_s):
        self._offsets_s[node] = offset_s
        self._network.set_clock(node, offset_s)

    def _stamped(self, node, news):
        offset_s = self._offsets_s[node]
        if not isinstance(news, list):
            return news._replace(time_s=news.time_s + offset_s)
        return [replace(e, time_s=e.time_s + offset_s) if hasattr(e, "time_s") else e for e in news]

    def step(self):
        return [(node, self._stamped(node, news)) for node, news in self._layer.step()]

    def execute(self, node, batch, now_s):
        kind = self._rng.choice(self._kinds) if self._rng.random() < self.chance else None
        self.failures += kind is not None
        if kind != "not run":
            enqueue = [e._replace(born_s=e.born_s - self._offsets_s[node]) for e in batch.enqueue]
            result = self._layer.execute(node, replace(batch, enqueue=enqueue), now_s)
            result.time_s += self._offsets_s[node]
            result.heralds = [self._stamped(node, herald) for herald in result.heralds]
        if kind in ("not run", "run"):
            raise DeviceError(kind)
        return self._rng.choice(NONSENSE)(result) if kind else result


def forged(rng, outcomes):
    """Names the same pairs as a true message, with other corrections, outcomes and verdicts."""
    return Outcomes(
        made=[(*row[:5], row[5] ^ 1) for row in outcomes.made],
        purify=[(*row[:6], row[6] ^ 1) for row in outcomes.purify],
        verdicts=[(pair, 1) for pair, _ in outcomes.verdicts],
        probes=[(pair, outcome ^ 1) for pair, outcome in outcomes.probes],
        tracks=[(*row[:3], row[3] ^ 2, row[4]) for row in outcomes.tracks],
        swaps=[(*row[:3], row[3] ^ 2, row[4]) for row in outcomes.swaps],
        drops=[row[0] for row in (*outcomes.made, *outcomes.tracks)],
        credits=[rng.getrandbits(61), *outcomes.credits],
    )


def lying(rng, outcomes):
    """A true message with false times, and with rows about pairs that never were."""
    told, ids = copy.deepcopy(outcomes), [rng.getrandbits(61) for _ in range(4)]
    shift_us = rng.choice([-(10**12), 10**12])
    told.made = [(*row[:3], row[3] + shift_us, *row[4:]) for row in told.made]
    told.purify = [(*row[:4], row[4] + shift_us, *row[5:]) for row in told.purify]
    told.made.append((ids[0], ids[1], ids[2], 0, 0, 0))
    told.purify.append((*ids, 0, 0, 0))
    told.tracks.append((ids[1], ids[2], 0, 1, 0))
    told.swaps.append((ids[1], ids[2], 0, 1, 0))
    told.verdicts.append((ids[3], 1))
    told.drops.append(ids[2])
    return told


def spoil_messages(network, seed, chance):
    """Now and then a third node gets in first with a forgery, or the sender itself lies."""
    rng, send, nodes = random.Random(seed), network._send, list(network.executors)

    def spoilt(sender, messages, sent_s):
        for peer, outcomes in list(messages.items()):
            if rng.random() < chance:
                forger = rng.choice([node for node in nodes if node not in (peer, sender.name)])
                network.executors[peer].receive(forger, forged(rng, outcomes), sent_s)
            if rng.random() < chance / 4:
                messages[peer] = lying(rng, outcomes)
        send(sender, messages, sent_s)

    network._send = spoilt

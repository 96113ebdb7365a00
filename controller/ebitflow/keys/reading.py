"""Reads a block from this node's agent, and holds it to what the key services agreed on."""

import hashlib
import math
from collections import OrderedDict
from contextlib import aclosing
from dataclasses import dataclass

import numpy as np

from ebitflow import AsyncClient, Pair, ServiceError
from ebitflow.keys.distillation import Measured

_REMEMBERED_REQUESTS = 100_000


@dataclass(frozen=True)
class BlockTerms:
    """What the two services agreed on. Each holds its own agent to it, not the controller."""

    request: str
    partner: str
    pairs: int
    bias: float


def _check_pair(pair: Pair, node: str, terms: BlockTerms) -> None:
    if pair.outcome is None or pair.basis not in ("X", "Z"):
        raise ServiceError("ABORTED", f"{node} got a pair that is not measured in X or Z")
    if pair.partner != terms.partner:
        raise ServiceError("ABORTED", f"{node} got a pair with {pair.partner}, not {terms.partner}")
    if pair.measure is not None and (pair.measure, pair.bias) != ("random", terms.bias):
        rule = pair.measure if pair.bias is None else f"random with a bias of {pair.bias}"
        raise ServiceError(
            "ABORTED",
            f"the agent of {node} was told to measure {rule}, and the key services agreed on "
            f"random with a bias of {terms.bias}; check the controller",
        )


def _check_bases(in_z: bytearray, node: str, bias: float) -> None:
    """All that can be checked of an agent that is too old to state its terms.

    By Hoeffding's inequality, chance alone fails this in under one block in 10^12.
    """
    share = sum(in_z) / len(in_z)
    if not abs(share - bias) <= math.sqrt(math.log(2e12) / (2 * len(in_z))):
        raise ServiceError(
            "ABORTED",
            f"the agent of {node} measured {share:.1%} of its pairs in Z, and the key services "
            f"agreed on {bias:.1%}; check the controller",
        )


def _warning(node: str, driver_revision: int | None) -> str:
    if driver_revision is None:
        return (
            f"the agent of {node} is too old to vouch for its terms, its driver or fresh pairs, "
            "so keys are secret only if the controller and the route are honest; upgrade it"
        )
    if driver_revision < 2:
        return (
            f"the driver of {node} is of revision {driver_revision} and may give a fixed outcome "
            "for a lost qubit, so keys may not be secret; use a driver of revision 2"
        )
    return ""


class BlockReader:
    """One for all of a service's peers, since outcomes must go into one block only.

    An agent sees to that too, also across our restarts, unless it is too old or has no TLS.
    """

    def __init__(self, client: AsyncClient, node: str) -> None:
        self._client, self._node = client, node
        self._used: OrderedDict[str, None] = OrderedDict()
        self.warning = ""
        """Why the last block that was read may not be secret."""

    def _use(self, request: str) -> None:
        if request in self._used:
            raise ServiceError(
                "ABORTED",
                f"the pairs of request {request} have been read before at {self._node}; "
                "check the controller",
            )
        self._used[request] = None
        if len(self._used) > _REMEMBERED_REQUESTS:
            self._used.popitem(last=False)

    async def read(self, terms: BlockTerms) -> Measured:
        self._use(terms.request)
        node, digest, in_z, outcomes = self._node, hashlib.sha256(), bytearray(), bytearray()
        async with aclosing(self._client.pairs(terms.request, node, start=0)) as pairs:
            async for pair in pairs:
                _check_pair(pair, node, terms)
                digest.update(pair.id.to_bytes(8, "little"))
                in_z.append(pair.basis == "Z")
                outcomes.append(pair.outcome == 1)
                if len(in_z) == terms.pairs:
                    _check_bases(in_z, node, terms.bias)
                    self.warning = _warning(node, pair.driver_revision)
                    return Measured(digest.digest(), np.array(in_z), np.array(outcomes))
        raise ServiceError("ABORTED", f"the request ended after {len(in_z):,} pairs at {node}")

"""A key service's settings, checked once at the edge."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Self

from ebitflow import InputError
from ebitflow.keyrate.blocks import USUAL_BLOCK_PAIRS, USUAL_EPSILON, read_block_pairs, read_epsilon
from ebitflow.reading import fields
from ebitflow.reading.fields import Range
from ebitflow_api.errors import unknown
from ebitflow_api.service import address as addresses
from ebitflow_api.service.identity import Credentials, Identity

KEY_BITS = 256
"""The size of a key if none is asked for, and the unit in which the store is counted."""


@dataclass(frozen=True)
class Settings:
    """What both ends must agree on."""

    block_pairs: int = USUAL_BLOCK_PAIRS
    """Or AUTO, for blocks that start small and grow."""
    epsilon: float = USUAL_EPSILON
    max_keys: int = 10_000

    @classmethod
    def from_options(
        cls, block_pairs: int | None, epsilon: float | None = None, max_keys: int | None = None
    ) -> Self:
        epsilon = read_epsilon(epsilon, "--epsilon")
        max_keys = cls.max_keys if max_keys is None else max_keys
        return cls(
            read_block_pairs(block_pairs, "--block-pairs", epsilon),
            epsilon,
            int(fields.number(max_keys, "--max-keys", Range(1, 1e6))),
        )

    @property
    def options(self) -> list[str]:
        """As the command takes them."""
        values = asdict(self) | {"block_pairs": self.block_pairs or "auto"}
        return [f"--{name.replace('_', '-')}={value}" for name, value in values.items()]


@dataclass(frozen=True)
class Config:
    node: str
    peers: Mapping[str, str]
    """The addresses of other key services, by node."""
    saes: Mapping[str, str]
    """Each SAE's node, by the common name of its certificate."""
    listen: str
    tls: Credentials
    settings: Settings


def read_peers(node: str, options: Sequence[str]) -> dict[str, str]:
    peers: dict[str, str] = {}
    for option in options:
        name, _, address = option.rpartition("=")
        if not name:
            raise InputError(f"--peer is {option!r}; write NODE=HOST:PORT")
        name = fields.name(name, "--peer")
        if name == node or name in peers:
            raise InputError(f"--peer {name}: name each other node once, and not this one")
        peers[name] = addresses.join(*addresses.split(address))
    return peers


def read_saes(nodes: Sequence[str], options: Sequence[str]) -> dict[str, str]:
    """Each node has the SAE that bears its name, and those that `options` put there."""
    saes = {Identity.of("sae", node).common_name: node for node in nodes}
    for option in options:
        sae, _, node = option.partition("=")
        if not sae or not node:
            raise InputError(f"--sae is {option!r}; write ID=NODE")
        sae, node = fields.name(sae, "--sae"), fields.name(node, "--sae")
        if node not in nodes:
            raise unknown("node", node, nodes, f"--sae {sae}")
        if saes.setdefault(sae, node) != node:
            raise InputError(f"--sae {sae}: it is at {saes[sae]} already, and has one node only")
    return saes

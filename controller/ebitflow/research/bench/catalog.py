"""The benchmarks by name."""

from collections.abc import Callable, Iterator

from ebitflow.research.bench import (
    hardware,
    key_plans,
    keys,
    live,
    pairs,
    planning,
    reading,
    restart,
    sequence,
    sharing,
)
from ebitflow.research.bench.figure import Figure

BENCHMARKS: dict[str, Callable[[], Iterator[Figure]]] = {
    "outer": planning.outer_loop,
    "dp": planning.compiled_dp,
    "inner": planning.inner_solve,
    "resolve": planning.many_demands,
    "emulation": planning.emulation,
    "hardware": hardware.chains,
    "reaction": hardware.reaction,
    "rules": hardware.rules,
    "sharing": sharing.few_qubits,
    "requests": live.requests,
    "fleet": live.fleet,
    "startup": live.startup,
    "stream": pairs.streaming,
    "probes": pairs.probes,
    "restart": restart.restart,
    "reading": reading.large_table,
    "reconciliation": keys.reconciliation,
    "keys": keys.small_blocks,
    "keys-large": keys.large_blocks,
    "first-key": keys.first_key,
    "key-plans": key_plans.against_floors,
    "key-forecast": key_plans.against_distillation,
    "sequence": sequence.against_manager,
}

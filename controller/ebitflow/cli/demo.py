"""The `demo` command."""

from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

from ebitflow.cli import options
from ebitflow_api.errors import InputError

app = typer.Typer()


class _TwoValuedRequests(TyperCommand):
    """Typer has no repeated option of two values, so each `--request A B` is read as two."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words, rest = [], iter(args)
        for word in rest:
            if word != "--request":
                words.append(word)
                continue
            ends = [end for end in islice(rest, 2) if not end.startswith("--")]
            if len(ends) < 2:
                raise InputError("--request takes two nodes: SOURCE DESTINATION")
            words += ["--request", ends[0], "--request", ends[1]]
        return super().parse_args(ctx, words)


@app.command(cls=_TwoValuedRequests)
def demo(
    topology: Annotated[
        str | None, Argument(metavar="[TOPOLOGY]", help="The default is a mesh of eight nodes.")
    ] = None,
    request: Annotated[
        list[str] | None, Option(metavar="SOURCE DESTINATION", help="May be repeated.")
    ] = None,
    strategy: options.LiveStrategy = None,
    state_model: options.StateModel = None,
    profile: options.Profile = None,
    default_length_km: options.DefaultLength = None,
    columns: options.Columns = None,
    seconds: Annotated[float, Option(help="How long to measure, in the testbed's time.")] = 10.0,
    speed: options.Speed = None,
    hold: Annotated[bool, Option("--hold", help="Keep running at the end, until Ctrl-C.")] = False,
    as_json: Annotated[bool, Option("--json", help="Cut nothing, and print JSON.")] = False,
    keys: Annotated[
        Path | None,
        Option(metavar="DIR", help="Also run key services, and write DIR/endpoints.json."),
    ] = None,
    block_pairs: options.BlockPairs = None,
) -> None:
    """Run a whole emulated network, request entanglement, cut a link and recover."""
    from ebitflow.cli.demo_screen import run_demo
    from ebitflow.demo.keys import KeyOptions
    from ebitflow.demo.scenario import DEFAULT_TOPOLOGY, default_ends
    from ebitflow.keyrate.blocks import AUTO
    from ebitflow.keys.config import Settings
    from ebitflow.planner.strategies import LIVE_STRATEGIES, make_search
    from ebitflow.reading import fields
    from ebitflow_agent.testbed.clock import SLOWEST

    network = options.load(topology or str(DEFAULT_TOPOLOGY), profile, default_length_km, columns)
    ends = request or []
    requests = list(map(network.end_nodes, ends[::2], ends[1::2]))
    strategy = fields.choice(strategy or LIVE_STRATEGIES[0], "--strategy", LIVE_STRATEGIES)
    fields.number(seconds, "--seconds", fields.Range(0.1, 1e6))
    if speed is not None:
        fields.number(speed, "--speed", fields.Range(SLOWEST, 1))
    search = make_search(strategy, state_model)
    if block_pairs is not None and keys is None:
        raise InputError("--block-pairs is for the key services; add --keys DIR")
    settings = Settings.from_options(AUTO if block_pairs is None else block_pairs)
    key_options = KeyOptions(keys, settings) if keys else None
    requests = requests or [default_ends(network)]
    run_demo(network, requests, search, seconds, speed, hold, as_json, key_options)

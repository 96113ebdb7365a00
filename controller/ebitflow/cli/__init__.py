"""The `ebitflow` command. Commands import what they need when they run, so that it starts fast."""

import os
import sys
from contextlib import suppress
from typing import Annotated

import typer

from ebitflow.cli import (
    demo,
    deployment,
    keys,
    operations,
    planning,
    requests,
    research,
    services,
    topology,
)
from ebitflow_api.errors import InputError, ServiceError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for group in (demo, deployment, keys, operations, planning, requests, research, services, topology):
    app.add_typer(group.app)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print("ebitflow", version("ebitflow"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
    end_with_stdin: Annotated[bool, typer.Option("--end-with-stdin", hidden=True)] = False,
) -> None:
    """A control plane for quantum repeater networks."""
    if end_with_stdin:
        from ebitflow_api.service import process

        process.end_with_stdin()


def main() -> None:
    # ebitflow reports failed connections itself, once, where gRPC would on every attempt.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    # Our matrices are tiny, and idle BLAS threads would spin on cores that agents need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with suppress(AttributeError):
        sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        app(prog_name="ebitflow")
    except (InputError, ServiceError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        if error.filename is None:
            raise
        print(f"error: {error.filename}: {error.strerror}", file=sys.stderr)
        sys.exit(2)

"""The commands that look after a deployment: backup, restore and revoke."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument

from ebitflow.cli import options
from ebitflow_api.errors import InputError, ServiceError
from ebitflow_api.service.address import CONTROLLER

app = typer.Typer()


@app.command()
def backup(
    file: Annotated[Path, Argument(metavar="FILE", help="A new file.")],
    controller: options.Controller = CONTROLLER,
    tls: options.Tls = None,
) -> None:
    """Copy a running controller's store, with all that it has acknowledged."""
    import asyncio

    from ebitflow.daemon.shell.store import read_backup
    from ebitflow.deployment.remote import fetch_backup
    from ebitflow_api.service.files import replace_file

    if file.exists():
        raise InputError(f"{file}: the file exists; name a new one")
    replace_file(file, asyncio.run(fetch_backup(controller, options.credentials(tls))), 0o600)
    print(f"Wrote {file}: {read_backup(file).summary}.")


@app.command()
def restore(
    file: Annotated[Path, Argument(metavar="BACKUP", help="A backup, or a copy of a store.")],
    store: Annotated[Path, Argument(metavar="STORE", help="The store of a stopped controller.")],
) -> None:
    """Check a backup and put it in a store's place. What was there is kept beside it."""
    from ebitflow.daemon.shell.store import read_backup, restore_backup

    checked = read_backup(file)
    kept = restore_backup(checked, store)
    print(f"Restored {store}: {checked.summary}." + f" The old one is {kept}." * bool(kept))


@app.command()
def revoke(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="The one of `ebitflow certs`.")],
    identity: Annotated[
        str, Argument(metavar="IDENTITY", help="Its folder's name, such as client.alice.")
    ],
    controller: options.Controller = CONTROLLER,
) -> None:
    """Revoke an identity's certificates. Running services refuse them, open streams included."""
    import asyncio

    from ebitflow.deployment import certificates
    from ebitflow.deployment.remote import send_revocations
    from ebitflow_api.service.address import split
    from ebitflow_api.service.identity import Credentials

    split(controller)
    revoked = certificates.revoke(folder, Path(identity).name)
    print(f"Revoked {Path(identity).name}, and wrote crl.pem into each folder in {folder}.")
    try:
        if (messenger := certificates.folder_in_force(folder)) is None:
            raise ServiceError("FAILED_PRECONDITION", f"{folder} has no key left to connect with")
        asyncio.run(send_revocations(controller, Credentials(messenger), revoked))
    except ServiceError as error:
        advice = "Services on other machines do not know yet; run this again."
        raise ServiceError(error.code, f"{error}. {advice}") from None
    print("The controller has the list, and passes it on.")
    print("`ebitflow certs` gives a revoked identity a new key.")

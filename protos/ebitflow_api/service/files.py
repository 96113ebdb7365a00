"""Writes a file so that no crash and no reader ever finds a part of it."""

import os
from contextlib import suppress
from pathlib import Path


def give_like(path: Path, model: Path) -> None:
    """What root writes for a service must belong to that service's user."""
    if os.geteuid() == 0:
        # Root in a container may lack the right, and some file systems have no owners.
        with suppress(OSError):
            os.chown(path, model.stat().st_uid, model.stat().st_gid, follow_symlinks=False)


def replace_file(path: Path, content: bytes, mode: int = 0o644) -> None:
    """Returns once the content is on the disk. One writer at a time."""
    draft = path.with_name(path.name + ".new")
    draft.unlink(missing_ok=True)
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            os.fchmod(file.fileno(), mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        give_like(draft, path if path.exists() else path.parent)
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)

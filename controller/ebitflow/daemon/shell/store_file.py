"""The store on the disk: one SQLite file that is only ever replaced whole.

A journal or a write-ahead log would be a second file without which the first is behind or torn,
and which spoils a backup that is put in its place. A few thousand requests make a small file.
"""

import errno
import fcntl
import os
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing
from itertools import count
from pathlib import Path

from ebitflow_api.errors import InputError
from ebitflow_api.service.files import give_like, replace_file

_JOURNAL_MODE = slice(18, 20)
_WAL_MODE, _PLAIN_MODE = b"\x02\x02", b"\x01\x01"
_SIDE_FILES = ("-wal", "-shm", "-journal")


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


def has_log(path: Path) -> bool:
    """Whether a write-ahead log, as format 1 left one after a crash, may hold newer requests.

    A file that is not in WAL mode never had one, so one beside it is another file's.
    """
    log = _beside(path, "-wal")
    if not (path.exists() and log.exists() and log.stat().st_size):
        return False
    with path.open("rb") as file:
        return file.read(_JOURNAL_MODE.stop)[_JOURNAL_MODE] == _WAL_MODE


def read(path: Path, *, with_log: bool) -> bytes:
    """Return the database, and change nothing. Raises sqlite3.Error if the log does not fit."""
    if not with_log:
        content = bytearray(path.read_bytes())
        if content[_JOURNAL_MODE] == _WAL_MODE:
            content[_JOURNAL_MODE] = _PLAIN_MODE
        return bytes(content)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "store.db")
        for suffix in ("", "-wal"):
            shutil.copyfile(_beside(path, suffix), _beside(copy, suffix))
        with closing(sqlite3.connect(copy)) as db:
            db.execute("PRAGMA journal_mode = DELETE")
        return copy.read_bytes()


class StoreFile:
    """Keeps other controllers away until it is closed."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"{path}: the store must be a file")
        lock = _beside(self.path, ".lock")
        try:
            self._lock = os.open(lock, os.O_RDONLY | os.O_CREAT, 0o644)
        except FileNotFoundError as error:
            raise InputError(f"{path}: {error.strerror}; does its folder exist?") from None
        except OSError as error:
            raise InputError(f"{path}: cannot write the store: {error.strerror}") from None
        give_like(lock, lock.parent)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if self.path.exists():
                # A controller that writes format 1 holds SQLite's own lock instead.
                with self.path.open("r+b") as file:
                    fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            self.close()
            if error.errno == errno.EWOULDBLOCK:
                raise InputError(f"{path}: another controller is using this store") from None
            raise InputError(f"{path}: cannot write the store: {error.strerror}") from None

    def close(self) -> None:
        os.close(self._lock)

    def write(self, content: bytes) -> None:
        mode = self.path.stat().st_mode & 0o777 if self.path.exists() else 0o600
        replace_file(self.path, content, mode)

    def _side_files(self) -> list[str]:
        return [suffix for suffix in _SIDE_FILES if _beside(self.path, suffix).exists()]

    def has_side_files(self) -> bool:
        return bool(self._side_files())

    def supersede(self, content: bytes) -> Path | None:
        """Write the file and clear its side files away. Return where the old ones are kept."""
        old, kept = [""] * self.path.exists() + self._side_files(), None
        if old:
            stamp = time.strftime("%Y%m%dT%H%M%S")
            names = (_beside(self.path, f".before-{stamp}" + f".{n}" * (n > 0)) for n in count())
            kept = next(n for n in names if not any(_beside(n, s).exists() for s in old))
            for suffix in old:
                shutil.copy2(_beside(self.path, suffix), _beside(kept, suffix))
        self.write(content)
        for suffix in self._side_files():
            _beside(self.path, suffix).unlink()
        return kept

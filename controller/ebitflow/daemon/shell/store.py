"""Keeps requests, drains, the epoch and revocation lists in SQLite."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import structlog

from ebitflow.daemon.core.network import Drain
from ebitflow.daemon.core.requests import KEPT_ENDED, Progress, Stored
from ebitflow.daemon.core.state import Saved
from ebitflow.daemon.core.terms import Terms
from ebitflow.daemon.shell import store_file
from ebitflow.daemon.shell.store_file import StoreFile
from ebitflow_api.errors import InputError, ServiceError

_APPLICATION_ID = 0x45424954
_EPOCHS_PER_RUN = 10**9
"""Each start claims a block of epochs, so they keep rising with no write while running."""

MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        """CREATE TABLE requests (
            position INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE,
            owner TEXT NOT NULL, terms TEXT NOT NULL, opened_time_s REAL NOT NULL,
            ending TEXT, ended_order INTEGER, progress TEXT NOT NULL)""",
        "CREATE INDEX requests_by_ending ON requests (ended_order)",
        "CREATE TABLE drains (kind TEXT NOT NULL, name TEXT NOT NULL, PRIMARY KEY (kind, name))",
        "CREATE TABLE epochs (first_free INTEGER NOT NULL)",
        "INSERT INTO epochs VALUES (0)",
    ),
    ("CREATE TABLE revocations (lists BLOB NOT NULL)", "INSERT INTO revocations VALUES (x'')"),
    ("""ALTER TABLE requests ADD COLUMN sessions TEXT NOT NULL DEFAULT '["", ""]'""",),
)
"""The statements at index n take format n to n + 1. Append to this, and never edit it."""

_log = structlog.get_logger()


@dataclass(frozen=True)
class Backup:
    content: bytes
    saved: Saved

    @property
    def summary(self) -> str:
        ended = sum(request.ending is not None for request in self.saved.requests)
        return f"{len(self.saved.requests) - ended} open and {ended} ended requests"


def _value(db: sqlite3.Connection, query: str) -> Any:
    return db.execute(query).fetchone()[0]


def _database(content: bytes, name: object) -> sqlite3.Connection:
    """In memory, checked and in the newest format."""
    db = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
    if content:
        db.deserialize(content)
    if (verdict := _value(db, "PRAGMA integrity_check(1)")) != "ok":
        raise ValueError(" ".join(verdict.split()))
    is_empty = not _value(db, "SELECT count(*) FROM sqlite_master")
    if not is_empty and _value(db, "PRAGMA application_id") != _APPLICATION_ID:
        raise InputError(f"{name}: this database is not an ebitflow store")
    if (version := _value(db, "PRAGMA user_version")) > len(MIGRATIONS):
        raise InputError(
            f"{name}: format {version} is newer than {len(MIGRATIONS)}; upgrade ebitflow"
        )
    for migration in MIGRATIONS[version:]:
        for statement in migration:
            db.execute(statement)
    db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")
    return db


def _saved(db: sqlite3.Connection) -> Saved:
    rows = db.execute(
        "SELECT id, owner, terms, opened_time_s, ending, progress, sessions FROM requests "
        "ORDER BY ended_order, position"
    )
    requests = tuple(
        Stored(
            key,
            owner,
            Terms(**json.loads(terms)),
            opened,
            ending,
            Progress(**json.loads(done)),
            tuple(json.loads(sessions)),
        )
        for key, owner, terms, opened, ending, done, sessions in rows
    )
    drained = frozenset(Drain(*row) for row in db.execute("SELECT kind, name FROM drains"))
    return Saved(int(_value(db, "SELECT first_free FROM epochs")), requests, drained)


def _load(path: Path) -> Backup:
    """Changes no file."""

    def attempt(*, with_log: bool) -> Backup | str:
        try:
            with closing(_database(store_file.read(path, with_log=with_log), path)) as db:
                return Backup(db.serialize(), _saved(db))
        except InputError:
            raise
        except (sqlite3.Error, ValueError, TypeError) as error:
            return str(error)

    has_log = store_file.has_log(path)
    if isinstance(loaded := attempt(with_log=has_log), Backup):
        return loaded
    if has_log and isinstance(attempt(with_log=False), Backup):
        raise InputError(
            f"{path}: the file is sound, but {path.name}-wal does not fit it. Both were left as "
            "they are; if the file is a backup, move the -wal away"
        )
    raise InputError(
        f"{path}: the store is corrupt ({loaded}). It was left as it is; "
        "`ebitflow restore` a backup, or move it away to start empty"
    )


def read_backup(path: Path) -> Backup:
    if not path.stat().st_size:
        raise InputError(f"{path}: the file is empty, and so no backup")
    return _load(path)


def restore_backup(backup: Backup, store: Path) -> Path | None:
    """Return where the old store is kept, if there was one."""
    with closing(StoreFile(store)) as file:
        return file.supersede(backup.content)


class Store:
    """A change is in the file, whole, before its call returns. Use from one thread at a time."""

    def __init__(self, path: Path | None) -> None:
        self._file = StoreFile(path) if path else None
        try:
            self._open(self._file)
        except BaseException as error:
            if self._file:
                self._file.close()
            if isinstance(error, OSError):
                raise InputError(f"{path}: cannot write the store: {error.strerror}") from None
            raise

    def _open(self, file: StoreFile | None) -> None:
        content = _load(file.path).content if file and file.path.exists() else b""
        self._db = db = _database(content, "")
        self.saved = _saved(db)
        self.revocations: bytes = _value(db, "SELECT lists FROM revocations")
        db.execute("UPDATE epochs SET first_free = ?", (self.saved.epoch + _EPOCHS_PER_RUN,))
        self.content = db.serialize()
        """What the file holds."""
        if file and file.has_side_files():
            event = "taken in" if store_file.has_log(file.path) else "another file's, and not used"
            kept = file.supersede(self.content)
            _log.warning(f"the log beside the store was {event}", kept_as=str(kept))
        elif file:
            file.write(self.content)

    def close(self) -> None:
        self._db.close()
        if self._file:
            self._file.close()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            with self._db:
                self._db.execute("BEGIN")
                yield
            content = self._db.serialize()
            if self._file:
                self._file.write(content)
            self.content = content
        except (sqlite3.Error, OSError) as error:
            self._db.deserialize(self.content)
            message = f"the store cannot be written, so nothing was changed: {error}"
            raise ServiceError("UNAVAILABLE", message) from None

    def set_revocations(self, lists: bytes) -> None:
        if lists != self.revocations:
            with self._transaction():
                self._db.execute("UPDATE revocations SET lists = ?", (lists,))
            self.revocations = lists

    def save(self, requests: Iterable[Stored]) -> None:
        """A request that has ended here never opens again, but its last count may follow."""
        with self._transaction():
            last = _value(self._db, "SELECT coalesce(max(ended_order), 0) FROM requests")
            for stored in requests:
                last += stored.ending is not None
                self._db.execute(
                    "INSERT INTO requests "
                    "(id, owner, terms, opened_time_s, ending, ended_order, progress, sessions) "
                    "VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE SET "
                    "ending = coalesce(ending, excluded.ending), "
                    "ended_order = coalesce(ended_order, excluded.ended_order), "
                    "progress = excluded.progress, sessions = excluded.sessions",
                    (
                        stored.id,
                        stored.owner,
                        json.dumps(asdict(stored.terms)),
                        stored.opened_time_s,
                        stored.ending,
                        last if stored.ending else None,
                        json.dumps(asdict(stored.progress)),
                        json.dumps(stored.sessions),
                    ),
                )
            self._db.execute(
                "DELETE FROM requests WHERE ended_order <= (SELECT ended_order FROM requests "
                "WHERE ended_order IS NOT NULL ORDER BY ended_order DESC LIMIT 1 OFFSET ?)",
                (KEPT_ENDED,),
            )

    def set_drained(self, drain: Drain, drained: bool) -> None:
        with self._transaction():
            self._db.execute("DELETE FROM drains WHERE kind = ? AND name = ?", drain)
            if drained:
                self._db.execute("INSERT INTO drains VALUES (?, ?)", drain)

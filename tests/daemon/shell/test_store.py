import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from ebitflow import InputError
from ebitflow.daemon.core.network import Drain
from ebitflow.daemon.core.requests import KEPT_ENDED, Progress, Stored
from ebitflow.daemon.core.terms import Terms
from ebitflow.daemon.shell import store as stores
from ebitflow.daemon.shell.store import Store

AWKWARD = "x'); DROP TABLE requests; -- 東京"
REQUEST = Stored("r1", "client.a", Terms(AWKWARD, "B", max_rate=5.0), 1.5, None, Progress(3, 1.5))


@pytest.fixture
def path(tmp_path):
    with closing(Store(tmp_path / "store.db")) as store:
        store.save([REQUEST])
        store.set_drained(Drain("node", AWKWARD), True)
    return tmp_path / "store.db"


def reopened(path):
    with closing(Store(path)) as store:
        return store.saved


def test_everything_comes_back_and_epochs_rise(path):
    first, second = reopened(path), reopened(path)
    assert (first.requests, first.drained) == ((REQUEST,), {("node", AWKWARD)})
    assert 0 < first.epoch < second.epoch


def test_a_store_of_format_1_opens(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.db")) as db:
        db.executescript((Path(__file__).parents[2] / "data/store-1.sql").read_text())
    assert reopened(tmp_path / "old.db").requests == (REQUEST,)


def test_a_store_of_format_2_opens_and_then_keeps_sessions_and_doubts(path):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(
            "ALTER TABLE requests DROP COLUMN sessions; PRAGMA user_version = 2; UPDATE requests "
            "SET progress = json_remove(progress, '$.skipped', '$.is_in_doubt')"
        )
    later = replace(REQUEST, sessions=("a", "b"), progress=Progress(is_in_doubt=True, skipped=9))
    with closing(Store(path)) as store:
        assert store.saved.requests == (REQUEST,)
        store.save([later])
    assert reopened(path).requests == (later,)


def test_a_migration_keeps_the_data_or_changes_nothing(path, monkeypatch):
    known, added = stores.MIGRATIONS, "ALTER TABLE requests ADD COLUMN note TEXT"
    monkeypatch.setattr(stores, "MIGRATIONS", (*known, (added, "NONSENSE")))
    with pytest.raises(InputError):
        Store(path)
    monkeypatch.setattr(stores, "MIGRATIONS", (*known, (added,)))
    assert reopened(path).requests == (REQUEST,)
    monkeypatch.setattr(stores, "MIGRATIONS", known)
    with pytest.raises(InputError, match="is newer than"):
        Store(path)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"hello" * 999, lambda b: b[:9000], lambda b: b[:4096] + b"\xff" * 999 + b[5095:]],
)
def test_a_corrupt_store_is_refused_and_left_as_it_is(path, damage):
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(InputError, match="corrupt"):
        Store(path)
    assert path.read_bytes() == damaged


def test_another_programs_database_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "other.db")) as db:
        db.execute("CREATE TABLE recipes (name)")
    with pytest.raises(InputError, match="not an ebitflow store"):
        Store(tmp_path / "other.db")


def test_an_ended_request_stays_ended_and_only_the_latest_are_kept(path):
    with closing(Store(path)) as store:
        store.save(replace(REQUEST, id=f"e{n}", ending="closed") for n in range(KEPT_ENDED + 5))
        store.save([replace(REQUEST, id="e7")])
    first, *ended = reopened(path).requests
    assert first == REQUEST
    assert [(r.id, r.ending) for r in ended] == [(f"e{n + 5}", "closed") for n in range(KEPT_ENDED)]


def test_the_last_count_is_kept_though_it_comes_after_the_end(path):
    with closing(Store(path)) as store:
        store.save([replace(REQUEST, ending="closed")])
        store.save([replace(REQUEST, ending="completed", progress=Progress(7, 2.0))])
    assert reopened(path).requests == (
        replace(REQUEST, ending="closed", progress=Progress(7, 2.0)),
    )

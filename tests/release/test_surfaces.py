"""What each release declared and printed is still there."""

import json

import pytest

from ebitflow_api.v1 import telemetry
from release import keys, observed
from release.declared import SURFACES
from release.facts import FIRST_RELEASE, RELEASES, broken, check, leaves, pinned, shape
from release.programs import Program


def check_all(name, now, releases=RELEASES):
    assert releases
    for release in releases:
        check(pinned(release, name), now)


@pytest.mark.parametrize("name", SURFACES)
def test_what_was_declared_stays(name):
    check_all(name, SURFACES[name]())


def test_planning_commands_keep_their_json_and_exit_statuses(tmp_path):
    check_all("offline", observed.offline(Program(), tmp_path))


@pytest.mark.slow
def test_the_key_service_keeps_its_calls_endpoints_and_metrics(tmp_path):
    later = [release for release in RELEASES if release != FIRST_RELEASE]
    check_all("keys", keys.observe(Program(), tmp_path), later)


@pytest.mark.slow
def test_the_demo_keeps_its_json(tmp_path):
    check_all("demo", observed.demo(Program(), tmp_path))


@pytest.mark.parametrize("release", RELEASES)
def test_released_mqtt_messages_are_read_whole(release):
    models = {"telemetry": telemetry.Report, "status": telemetry.Status, "audit": telemetry.Audit}
    for topic, message in pinned(release, "messages").items():
        read = models[topic.rpartition("/")[2]].model_validate_json(json.dumps(message))
        check(leaves(message), leaves(read.model_dump(mode="json")))


@pytest.mark.parametrize(
    ("then", "kept", "not_kept"),
    [
        (1, 1, 2),
        (["a", "b"], ["a"], ["a", "b", "c"]),
        ({"range": [0, 9]}, {"range": [None, 10]}, {"range": [1, 9]}),
        ({"range": [0, None]}, {"range": [0, None]}, {"range": [0, 9]}),
    ],
)
def test_a_fact_may_be_added_or_loosened_but_not_changed_or_dropped(then, kept, not_kept):
    assert not broken({"x": then}, {"x": kept, "new": 0})
    assert broken({"x": then}, {"x": not_kept})
    assert broken({"x": then}, {"y": then}) == ["x: is gone"]


def test_json_may_gain_keys_and_fill_nulls_but_not_change_types():
    def faults(document):
        return broken(shape([{"a": [{"b": 1, "c": None}]}], ""), shape([document], ""))

    assert not faults({"a": [{"b": 0.5, "c": "text", "d": 1}], "e": 1})
    assert faults({"a": [{"b": "1"}]}) == [".a[].b: was 'number', is 'string'", ".a[].c: is gone"]

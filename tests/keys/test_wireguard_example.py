"""The example against real key services. A shell script stands in for `wg`.

`make wireguard` runs it on a real tunnel.
"""

import asyncio
import os
import shlex
import sys
import uuid
from contextlib import asynccontextmanager, suppress

import pytest

from key_services import key_services
from running import EXAMPLES

WG = """#!/bin/sh
case "$1 $2" in
  "show crowded") echo one; echo two ;;
  "show "*) echo peer ;;
  *) { cat "$6"; echo; } >> "$(dirname "$0")/$2.keys" ;;
esac
"""


@pytest.fixture
async def services(certificates, tmp_path, monkeypatch):
    (tmp_path / "wg").write_text(WG)
    (tmp_path / "wg").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    async with key_services(certificates) as running:
        await running.filled()
        running.network.flowing.clear()
        yield running


def command(services, end, far, interface=None):
    script, tls = EXAMPLES / "wireguard_keys.py", services.certificates / f"sae.{end}"
    service = f"127.0.0.1:{services.ports[end]}"
    return [sys.executable, str(script), interface or end, service, str(tls), f"sae.{far}"]


@asynccontextmanager
async def started(*words):
    pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.STDOUT}
    process = await asyncio.create_subprocess_exec(*words, **pipes)
    try:
        yield process
    finally:
        if not process.stdout.at_eof():
            with suppress(ProcessLookupError):
                process.terminate()
        await process.communicate()


async def said_until_a_key_is_kept(services, far):
    async with started(*command(services, "A", "C"), "--far", far, "--every", "0.05") as process:
        said = ""
        while "A keeps its old key" not in said:
            said += (line := (await process.stdout.readline()).decode())
            assert line, said
        return said


async def test_both_ends_get_each_key_and_keep_the_last_once_the_store_is_empty(services, tmp_path):
    await services.enc("A", "sae.C", number=6)
    said = await said_until_a_key_is_kept(services, shlex.join(command(services, "C", "A")))
    near, far = ((tmp_path / f"{end}.keys").read_text().split() for end in "AC")
    assert near == far and len(set(near)) == 2
    assert "503: 256 bits were asked for, and 0 are in store" in said
    assert not any(key in said for key in near)


async def test_the_near_end_keeps_its_key_if_the_far_end_fails(services, tmp_path):
    assert "exit status 1" in await said_until_a_key_is_kept(services, "false")
    assert not list(tmp_path.glob("*.keys"))


async def test_the_near_end_goes_on_if_its_own_change_fails(services, tmp_path):
    (tmp_path / "wg").write_text('#!/bin/sh\n[ "$1" = show ] && echo peer\n')
    await services.enc("A", "sae.C", number=6)
    said = await said_until_a_key_is_kept(services, "true")
    assert said.count("the two ends differ until the next change") == 2


@pytest.mark.parametrize(
    ("interface", "cause"), [("C", "not found on KME"), ("crowded", "2 peers")]
)
async def test_the_far_end_fails_with_the_cause(services, tmp_path, interface, cause):
    words = [*command(services, "C", "A", interface), "--key-id", str(uuid.UUID(int=0))]
    async with started(*words) as process:
        assert cause in (await process.stdout.read()).decode() and await process.wait() == 1
    assert not list(tmp_path.glob("*.keys"))

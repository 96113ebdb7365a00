"""The page in headless Chromium, against a running demo."""

import json
import re
import shutil
import signal
import subprocess
import urllib.error
import urllib.request
from itertools import combinations

import pytest
from playwright.sync_api import expect, sync_playwright

from ebitflow import Client, load_topology
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.processes import EBITFLOW
from running import Lab, status_when, until

pytestmark = pytest.mark.slow

CHROMIUM = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
NASTY = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """Where its dashboard, controller and testbed are."""
    path = tmp_path_factory.mktemp("demo") / "net.json"
    ends = (("A", NASTY), (NASTY, "C"), ("A", "C"))
    path.write_text(json.dumps({"links": [{"a": a, "b": b, "rate_hz": 300} for a, b in ends]}))
    requests = ["--request", "A", "C", "--request", NASTY, "C"]
    command = [*EBITFLOW, "demo", path, *requests, "--seconds", "600"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            told = "".join(process.stdout.readline() for _ in range(5))
            yield dict(re.findall(r"^(\w+): +(\S+)$", told, re.MULTILINE))
        finally:
            process.send_signal(signal.SIGINT)
            process.communicate()


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_page_follows_the_network_and_shows_names_as_text(demo):
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page()
        errors, urls = [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: urls.append(request.url))
        page.goto(demo["Dashboard"])
        expect(page.locator("#summary")).to_contain_text("3 of 3 nodes and 3 of 3 links up")
        expect(page.locator("#requests tr").nth(0).locator("td").nth(4)).to_have_text(
            re.compile(r"\d")
        )
        expect(page.locator("#protocols")).to_contain_text("generate A-C")
        page.locator("#requests tr").nth(1).click()
        expect(page.locator("#protocols")).to_contain_text(f"generate {NASTY}-C")
        expect(page.locator("#latencies")).to_contain_text("Solve")
        Lab(demo["Testbed"]).set_link("A-C", rate_hz=0)
        expect(page.locator("#links tr").first).to_contain_text("A-Cdown")
        expect(page.locator("#events")).to_contain_text("link A-C is measured at 0 pairs/s")
        for canvas in ("map", "chart"):
            pixels = (
                "c => new Set(c.getContext('2d').getImageData(0, 0, c.width, c.height).data).size"
            )
            assert page.locator(f"#{canvas}").evaluate(pixels) > 10
        assert page.locator("img").count() == 0 and not errors
        assert all(url.startswith(demo["Dashboard"]) for url in urls)


class WithoutAgents(Cluster):
    def start_agents(self, *nodes):
        pass


RECORD_TEXT = """
window.drawn = {};
const fillText = CanvasRenderingContext2D.prototype.fillText;
CanvasRenderingContext2D.prototype.fillText = function (text, ...at) {
  (drawn[this.canvas.id] ??= []).push(text);
  fillText.call(this, text, ...at);
};
"""
LABELS = "import('./page.js').then(({ map }) => map.labels.map(({ name, box }) => [name, box]))"
SPLIT_OR_CLIPPED = """cells => cells.filter((cell) => {
  const text = document.createRange();
  text.selectNodeContents(cell);
  const lines = new Set([...text.getClientRects()].map((line) => line.top)).size;
  return lines > 1 || text.getBoundingClientRect().right > innerWidth;
}).map((cell) => cell.textContent)"""


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_a_dense_map_and_a_blocked_request_are_legible_down_to_a_phone():
    with (
        WithoutAgents(load_topology("topohub:topozoo/Surfnet")) as cluster,
        Client(cluster.address("controller")) as client,
        sync_playwright() as playwright,
    ):
        status_when(client, client.open_request("Delft", "Groningen"), lambda s: s.reason)
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page()
        page.add_init_script(RECORD_TEXT)
        page.goto(f"http://{cluster.address('http')}")
        expect(page.locator("#protocols")).to_contain_text("the agent of Delft is down")
        until(lambda: page.evaluate("drawn.chart"))
        assert page.evaluate("drawn.chart")[-3:] == ["0", "0.75", "1.5"]
        for width, fewest in ((1280, 35), (390, 15)):
            page.set_viewport_size({"width": width, "height": 800})
            page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
            labels = dict(page.evaluate(LABELS))
            assert len(labels) >= fewest and {"Delft", "Groningen"} <= labels.keys()
            assert all(box[0] >= 0 and box[2] <= width for box in labels.values())
            for a, b in combinations(labels.values(), 2):
                assert a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1]
            assert page.locator("#requests td").evaluate_all(SPLIT_OR_CLIPPED) == []


@pytest.mark.parametrize(
    ("options", "status"), [({"method": "POST"}, 405), ({"headers": {"Host": "evil.test"}}, 403)]
)
def test_it_is_read_only_and_for_loopback_names_only(demo, options, status):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError, match=str(status)):
        direct.open(urllib.request.Request(demo["Dashboard"] + "state", **options))

"""Checks the ebitflow that is installed beside this Python: demo, dashboard and deploy files."""

import json
import re
import signal
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

ebitflow = Path(sys.executable).with_name("ebitflow")
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

with subprocess.Popen(
    [ebitflow, "demo", "--seconds", "2", "--hold"], stdout=subprocess.PIPE, text=True
) as demo:
    try:
        told = ""
        for line in demo.stdout:
            told += line
            if line.startswith("Still running"):
                break
        print(told)
        assert float(re.search(r"Delivered ([\d.]+) private bits", told)[1]) > 0
        page = re.search(r"http://\S+", told)[0]
        for path in ("", "page.js", "style.css", "layout"):
            assert direct.open(page + path).read()
        assert json.load(direct.open(page + "state"))["requests"]
    finally:
        demo.send_signal(signal.SIGINT)

with tempfile.TemporaryDirectory() as folder:
    subprocess.run([ebitflow, "deploy", "topohub:topozoo/Abilene", folder], check=True)
    assert Path(folder, "compose.yaml").exists()
print("The installed package works.")

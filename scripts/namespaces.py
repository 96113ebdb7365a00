"""Network namespaces that last as long as an ExitStack."""

import subprocess


def ip(words):
    subprocess.run(["ip", *words.split()], check=True)


def add_namespace(stack, name):
    ip(f"netns add {name}")
    stack.callback(ip, f"netns delete {name}")

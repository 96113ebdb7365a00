"""Changes a WireGuard tunnel's preshared key to keys from the two key services.

One end runs without end, with --far. It fetches a key, and has the far end run this program once
with that key's id. Only the id travels. See "WireGuard" in docs/keys.md.
"""

import argparse
import json
import shlex
import ssl
import subprocess
import sys
import time
from http.client import HTTPException, HTTPSConnection
from pathlib import Path

FAULTS = (OSError, HTTPException, json.JSONDecodeError, subprocess.SubprocessError)


def fetch(options, call):
    context = ssl.create_default_context(cafile=options.tls / "ca.pem")
    context.load_cert_chain(options.tls / "cert.pem", options.tls / "key.pem")
    connection = HTTPSConnection(options.service, context=context, timeout=20)
    try:
        connection.request("GET", f"/api/v1/keys/{options.far_sae}/{call}")
        response = connection.getresponse()
        answer = json.load(response)
    finally:
        connection.close()
    if response.status != 200:
        raise HTTPException(f"the key service answers {response.status}: {answer['message']}")
    return answer["keys"][0]


def only_peer(interface):
    peers = subprocess.check_output(["wg", "show", interface, "peers"], text=True).split()
    if len(peers) != 1:
        sys.exit(f"{interface} has {len(peers)} peers, and this example needs exactly one")
    return peers[0]


def install(interface, peer, key):
    # Other users can read a command's arguments, so the key goes through a pipe.
    command = ["wg", "set", interface, "peer", peer, "preshared-key", "/dev/stdin"]
    subprocess.run(command, input=key["key"], text=True, check=True)
    print(f"{interface} has the new key {key['key_ID']}", flush=True)


def change_both_ends(options, peer):
    try:
        key = fetch(options, "enc_keys?size=256")
        far_end = [*shlex.split(options.far), "--key-id", key["key_ID"]]
        subprocess.run(far_end, check=True, timeout=30)
    except FAULTS as error:
        print(f"{options.interface} keeps its old key: {error}", flush=True)
        return
    try:
        install(options.interface, peer, key)
    except FAULTS as error:
        print(f"the two ends differ until the next change: {error}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("interface", help="a WireGuard interface with one peer")
    parser.add_argument("service", help="this end's key service, as HOST:PORT")
    parser.add_argument("tls", type=Path, help="this end's folder sae.NAME")
    parser.add_argument("far_sae", help="the other end's SAE id")
    role = parser.add_mutually_exclusive_group(required=True)
    role.add_argument("--far", metavar="COMMAND", help="runs this program at the other end")
    role.add_argument("--key-id", help="install this key and stop")
    parser.add_argument("--every", type=float, default=60, metavar="SECONDS")
    options = parser.parse_args()
    try:
        peer = only_peer(options.interface)
        if options.key_id:
            install(options.interface, peer, fetch(options, f"dec_keys?key_ID={options.key_id}"))
        while options.far:
            change_both_ends(options, peer)
            time.sleep(options.every)
    except FAULTS as error:
        sys.exit(f"{options.interface} keeps its old key: {error}")


if __name__ == "__main__":
    main()

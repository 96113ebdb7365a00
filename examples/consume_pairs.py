"""Requests pairs and reads them at one end: consume_pairs.py CONTROLLER SOURCE DESTINATION"""

import sys
from itertools import islice

import ebitflow

controller, source, destination = sys.argv[1:]
with ebitflow.Client(controller) as client:
    request = client.open_request(source, destination, unit="pairs", min_fidelity=0.9, max_rate=50)
    try:
        for pair in islice(client.pairs(request.id, source), 10):
            print(f"pair {pair.id} with {pair.partner}, fidelity {pair.fidelity:.3f}")
    finally:
        client.close_request(request.id)

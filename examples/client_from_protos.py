"""A client made from the .proto file alone: client_from_protos.py CONTROLLER SOURCE DESTINATION

It needs grpcio-tools and nothing of ebitflow's. Any other language would go the same way.
"""

import importlib
import subprocess
import sys
import tempfile
from pathlib import Path

import grpc

protos = Path(__file__).resolve().parents[1] / "protos/ebitflow_api/v1"
with tempfile.TemporaryDirectory() as folder:
    flags = [f"-I{protos}", f"--python_out={folder}", f"--grpc_python_out={folder}"]
    subprocess.run(
        [sys.executable, "-m", "grpc_tools.protoc", *flags, "controller.proto"], check=True
    )
    sys.path.insert(0, folder)
    messages, services = map(importlib.import_module, ("controller_pb2", "controller_pb2_grpc"))

controller, source, destination = sys.argv[1:]
with grpc.insecure_channel(controller) as channel:
    stub = services.ControllerStub(channel)
    request = stub.OpenRequest(messages.Terms(source=source, destination=destination, target=200))
    for status in stub.WatchRequest(messages.RequestId(id=request.id)):
        print(messages.RequestState.Name(status.state), f"{status.promised_bits:.0f} bits")

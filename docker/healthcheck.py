"""Exit 0 if the server reports SERVING, and 1 otherwise.

PINO_HEALTH_ADDRESS is where it listens: HOST:PORT or unix:PATH. For TLS set PINO_HEALTH_CA, and for
mutual TLS also PINO_HEALTH_CERT and PINO_HEALTH_KEY, to PEM files.
"""

import os
import sys

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from pino_core.support.errors import InputError
from pino_edge.client.client import open_channel
from pino_edge.protocol import wire
from pino_edge.protocol.tls import Tls


def main() -> int:
    address = os.environ.get("PINO_HEALTH_ADDRESS", wire.DEFAULT_ADDRESS)
    cert, key, ca = (os.environ.get(f"PINO_HEALTH_{name}") for name in ("CERT", "KEY", "CA"))
    try:
        with open_channel(address, Tls(cert=cert, key=key, ca=ca) if ca else None) as channel:
            request = health_pb2.HealthCheckRequest(service=wire.SERVICE)
            status = health_pb2_grpc.HealthStub(channel).Check(request, timeout=5).status
    except (InputError, grpc.RpcError) as error:
        print(error, file=sys.stderr)
        return 1
    return int(status != health_pb2.HealthCheckResponse.SERVING)


if __name__ == "__main__":
    sys.exit(main())

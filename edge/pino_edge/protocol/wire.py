"""What both ends of the gRPC service share: its methods, and the names of its enums."""

import grpc
import numpy as np

from pino_edge.protocol.methods import ENGINE_METHODS
from pino_edge.v1 import antenna_coder_pb2 as pb

SERVICE = "pino.v1.AntennaCoder"
DEFAULT_ADDRESS = "127.0.0.1:50051"
COMPLEX64 = np.dtype("<c8")

METHODS = {
    name: pb.METHOD_UNSPECIFIED if name == "auto" else pb.Method.Value(f"METHOD_{name.upper()}")
    for name in ENGINE_METHODS
}
OBJECTIVES = {"normalized": pb.OBJECTIVE_NORMALIZED, "realized": pb.OBJECTIVE_REALIZED}
STAGES = {name.removeprefix("STAGE_").lower(): value for name, value in pb.Stage.items()}


def socket_path(address: str) -> str | None:
    """The PATH of unix:PATH, or of gRPC's unix:///PATH. None for any other address."""
    if not address.startswith("unix:"):
        return None
    return address.removeprefix("unix:").removeprefix("//")


class Stub:
    """The service's methods on a channel, taking and giving protobuf messages."""

    def __init__(self, channel: grpc.Channel) -> None:
        coding = (pb.OptimizeRequest.SerializeToString, pb.OptimizeResponse.FromString)
        self.Optimize: grpc.UnaryUnaryMultiCallable[pb.OptimizeRequest, pb.OptimizeResponse] = (
            channel.unary_unary(f"/{SERVICE}/Optimize", *coding)
        )
        self.Track: grpc.StreamStreamMultiCallable[pb.OptimizeRequest, pb.OptimizeResponse] = (
            channel.stream_stream(f"/{SERVICE}/Track", *coding)
        )
        self.GetAntenna: grpc.UnaryUnaryMultiCallable[
            pb.GetAntennaRequest, pb.GetAntennaResponse
        ] = channel.unary_unary(
            f"/{SERVICE}/GetAntenna",
            pb.GetAntennaRequest.SerializeToString,
            pb.GetAntennaResponse.FromString,
        )

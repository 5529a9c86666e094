"""The graph of the ResNet-50 prior, in float32 or with its convolutions in FP16."""

import logging
import warnings

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper

_OPSET = 18
_MAX_IR_VERSION = 10
_STAYS_HALF = ("Relu", "Add", "MaxPool")


def build_prior_graph(prior: torch.nn.Module, num_angles: int) -> onnx.ModelProto:
    """`channel` (1, 2, 2K) → `logits` (1, Q), with batch norm folded into the convolutions."""
    exporter_log = logging.getLogger("torch.onnx")
    level = exporter_log.level
    exporter_log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the exporter's notices about its own internals
            program = torch.onnx.export(
                prior,
                (torch.ones(1, 2, 2 * num_angles),),
                input_names=["channel"],
                output_names=["logits"],
                opset_version=_OPSET,
                dynamo=True,
                optimize=True,
                verbose=False,
            )
    finally:
        exporter_log.setLevel(level)
    assert program is not None
    model: onnx.ModelProto = program.model_proto
    model.ir_version = min(model.ir_version, _MAX_IR_VERSION)
    for part in (model.graph, *model.graph.node, *model.graph.value_info):
        part.ClearField("metadata_props")  # stack traces, with the exporting machine's paths
    return model


def with_half_convolutions(model: onnx.ModelProto) -> onnx.ModelProto:
    """A copy whose backbone is FP16, with casts at its edges.

    The head stays float32: its softmax is too sharp for eleven bits.
    """
    result = onnx.ModelProto()
    result.CopyFrom(model)
    graph = result.graph
    weights = {each.name: each for each in graph.initializer}
    halves: set[str] = set()
    nodes: list[onnx.NodeProto] = []

    def converted(name: str, to_half: bool) -> str:
        if (name in halves) == to_half or not name:
            return name
        if name in weights:
            values = numpy_helper.to_array(weights[name]).astype(np.float16)
            weights[name].CopyFrom(numpy_helper.from_array(values, name))
            halves.add(name)
            return name
        cast, kind = f"cast{len(nodes)}", TensorProto.FLOAT16 if to_half else TensorProto.FLOAT
        nodes.append(helper.make_node("Cast", [name], [cast], to=kind))
        return cast

    for node in graph.node:
        is_half = node.op_type == "Conv" or (
            node.op_type in _STAYS_HALF and halves.issuperset(node.input)
        )
        node.input[:] = [converted(name, is_half) for name in node.input]
        nodes.append(node)
        if is_half:
            halves.update(node.output)
    graph.ClearField("node")
    graph.node.extend(nodes)
    graph.ClearField("value_info")
    return result

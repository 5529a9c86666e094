"""What TensorRT 10.3's ONNX parser accepts. A graph that keeps to it may still fail to build."""

import onnx
from onnx import TensorProto

# The operator table of onnx-tensorrt 10.1. TensorRT's changelog adds none in 10.2 or 10.3.
_TABLE = """
Abs Acos Acosh Add And ArgMax ArgMin Asin Asinh Atan Atanh AveragePool BatchNormalization Cast
CastLike Ceil Celu Clip Concat Constant ConstantOfShape Conv ConvTranspose Cos Cosh CumSum
DeformConv DepthToSpace DequantizeLinear Div Dropout Einsum Elu Equal Erf Exp Expand EyeLike
Flatten Floor GRU Gather GatherElements GatherND Gelu Gemm GlobalAveragePool GlobalLpPool
GlobalMaxPool Greater GreaterOrEqual GridSample GroupNormalization HardSigmoid HardSwish Hardmax
Identity If ImageScaler InstanceNormalization IsInf IsNaN LRN LSTM LayerNormalization LeakyRelu
Less LessOrEqual Log LogSoftmax Loop LpNormalization LpPool MatMul Max MaxPool Mean
MeanVarianceNormalization Min Mish Mod Mul Neg NonMaxSuppression NonZero Not OneHot Or PRelu Pad
ParametricSoftplus Pow QuantizeLinear RNN RandomNormal RandomNormalLike RandomUniform
RandomUniformLike Range Reciprocal ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax
ReduceMean ReduceMin ReduceProd ReduceSum ReduceSumSquare Relu Reshape Resize ReverseSequence
RoiAlign Round ScaledTanh Scan Scatter ScatterElements ScatterND Selu Shape Shrink Sigmoid Sign Sin
Sinh Size Slice Softmax Softplus Softsign SpaceToDepth Split Sqrt Squeeze Sub Sum Tan Tanh
ThresholdedRelu Tile TopK Transpose Trilu Unsqueeze Upsample Where Xor
"""
OPERATORS = frozenset(_TABLE.split())

_OPSETS = (17, 18)
_MAX_IR_VERSION = 10
_MAX_RANK = 8
_TYPES = (
    TensorProto.FLOAT,
    TensorProto.FLOAT16,
    TensorProto.INT32,
    TensorProto.INT64,
    TensorProto.BOOL,
)
_AVOIDED = {
    "If": "is control flow",
    "Loop": "is control flow",
    "Scan": "is control flow",
    "NonZero": "has a shape that depends on the data",
    "NonMaxSuppression": "has a shape that depends on the data",
    "Einsum": "is only partly supported",
}
_TAKES_BOOL = {
    *("And", "Or", "Xor", "Not", "Where", "Cast", "Identity", "Concat", "Expand", "Gather"),
    *("Reshape", "Slice", "Split", "Squeeze", "Unsqueeze", "Tile", "Transpose"),
}
_FLOAT_ONLY = {"MatMul", "Gemm", "Sqrt", "Reciprocal", "Exp", "Log", "Sin", "Cos", "CumSum", "Pow"}
_AXES_INPUT = {"Squeeze": 1, "Unsqueeze": 1, "CumSum": 1, "Pad": 3}


def violations(model: onnx.ModelProto) -> list[str]:
    """Each rule that the model breaks, in words."""
    found = [
        f"opset {each.version} of domain {each.domain!r} is not the standard 17 or 18"
        for each in model.opset_import
        if each.domain or each.version not in _OPSETS
    ]
    if model.ir_version > _MAX_IR_VERSION:
        found.append(f"IR version {model.ir_version} is past {_MAX_IR_VERSION}")

    graph = onnx.shape_inference.infer_shapes(model, data_prop=True).graph
    types = {each.name: each.data_type for each in graph.initializer}
    constants = set(types)
    for value in (*graph.input, *graph.value_info, *graph.output):
        tensor = value.type.tensor_type
        types[value.name] = tensor.elem_type
        if not all(dimension.HasField("dim_value") for dimension in tensor.shape.dim):
            found.append(f"{value.name} has no static shape")
        if len(tensor.shape.dim) > _MAX_RANK:
            found.append(f"{value.name} has a rank past {_MAX_RANK}")
    found += [
        f"{name} has type {TensorProto.DataType.Name(kind)}"
        for name, kind in types.items()
        if kind not in _TYPES
    ]
    for node in graph.node:
        if fault := _fault(node, types, constants):
            found.append(f"{node.op_type} {fault}")
    return list(dict.fromkeys(found))


def _fault(node: onnx.NodeProto, types: dict[str, int], constants: set[str]) -> str:
    kind = node.op_type
    attributes = {each.name: each for each in node.attribute}
    input_types = {types[name] for name in node.input if name in types}
    axes_at = 1 if kind.startswith("Reduce") else _AXES_INPUT.get(kind, len(node.input))
    if node.domain or kind not in OPERATORS:
        return "is not supported"
    if kind in _AVOIDED:
        return _AVOIDED[kind]
    if kind.startswith("Random"):
        return "ignores its seed"
    if kind.startswith("Scatter") and "reduction" in attributes:
        return "has a reduction attribute"
    if kind in ("MaxPool", "BatchNormalization") and len(node.output) > 1:
        return "has more than one output"
    if kind == "BatchNormalization" and TensorProto.FLOAT16 in input_types:
        return "must be folded into a convolution in FP16"
    if any(name and name not in constants for name in node.input[axes_at : axes_at + 1]):
        return "has axes that are not an initializer"
    if TensorProto.BOOL in input_types and kind not in _TAKES_BOOL:
        return "does not take bool"
    if kind in _FLOAT_ONLY and not all(
        types.get(name) in (TensorProto.FLOAT, TensorProto.FLOAT16) for name in node.input[:axes_at]
    ):
        return "takes only floats"
    return ""

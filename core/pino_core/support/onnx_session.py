"""ONNX Runtime sessions that send no telemetry and leave no thread spinning."""

import os
from typing import Any


def open_session(graph: bytes, num_threads: int = 1) -> Any:
    """A CPU `InferenceSession` for a serialised graph."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # read when the library loads
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = num_threads
    options.inter_op_num_threads = 1
    options.log_severity_level = 3  # errors
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    session.disable_fallback()
    return session

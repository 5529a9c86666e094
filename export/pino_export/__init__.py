"""ONNX export and its checks. The `pino` command is their public interface."""

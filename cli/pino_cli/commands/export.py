"""`pino export`: write a bundle's ONNX graphs, or build its TensorRT engines."""

import argparse
import sys
from pathlib import Path

from pino_core.io.bundle import PRIOR_GRAPH, PRIOR_WEIGHTS, STEP_GRAPH, Bundle, load_bundle
from pino_core.io.model import load_model
from pino_core.physics.relaxation import PRIOR_HALF_GRAPH
from pino_core.support.errors import InputError
from pino_edge.pino.backends import BackendError
from pino_edge.pino.backends.trt import prepare_engines
from pino_edge.pino.backends.trt_engines import import_tensorrt


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bundle", type=Path, metavar="DIR", help="a bundle from `pino train`")
    parser.add_argument(
        "--tensorrt",
        action="store_true",
        help="build TensorRT engines for this device; needs no PyTorch once the graphs are written",
    )
    parser.add_argument(
        "--fp16",
        action="store_true",
        help="add an FP16 prior, which TensorRT then uses; the step is always FP32",
    )


def run(args: argparse.Namespace) -> int:
    bundle = load_bundle(args.bundle)
    if args.tensorrt:
        _require_tensorrt()
    if not (args.tensorrt and _has_graphs(bundle, args.fp16)):
        from pino_export.bundle_export import ExportError, export_bundle

        try:
            graphs = export_bundle(bundle, fp16=args.fp16)
        except ExportError as error:
            return _fail(f"{error}; the bundle is unchanged")
        for graph in graphs:
            print(
                f"{bundle.path / graph.name}: {graph.num_nodes} operators, "
                f"{len(graph.data) / 1e6:.2f} MB, within {graph.error:.0e} of PyTorch"
            )
    return _build_engines(args.bundle) if args.tensorrt else 0


def _require_tensorrt() -> None:
    try:
        import_tensorrt()
    except BackendError as error:
        raise InputError(f"--tensorrt cannot run here: {error}; {error.remedy}") from error


def _has_graphs(bundle: Bundle, fp16: bool) -> bool:
    wanted = {STEP_GRAPH: True, PRIOR_GRAPH: bundle.has(PRIOR_WEIGHTS), PRIOR_HALF_GRAPH: fp16}
    return all(bundle.has(name) for name, is_wanted in wanted.items() if is_wanted)


def _build_engines(folder: Path) -> int:
    try:
        paths, error = prepare_engines(load_model(bundle=folder))
    except BackendError as failure:
        return _fail(f"TensorRT failed: {failure}")
    print(*paths, f"the step's engine is within {error:.0e} of the float64 model", sep="\n")
    return 0


def _fail(message: str) -> int:
    print(f"pino export: error: {message}", file=sys.stderr)
    return 1

"""Checks an ONNX model, and runs it under ONNX Runtime.

Usage: run.py MODEL OUTPUT.npy NAME=INPUT.npy...
"""

import sys

import numpy as np
import onnx
import onnxruntime


def check(model: onnx.ModelProto) -> None:
    onnx.checker.check_model(model, full_check=True)
    graph = onnx.shape_inference.infer_shapes(model, strict_mode=True).graph
    assert {node.domain for node in graph.node} == {""}, "an operator is not standard"
    values = [*graph.input, *graph.value_info, *graph.output]
    elements = {value.type.tensor_type.elem_type for value in values}
    elements |= {tensor.data_type for tensor in graph.initializer}
    assert onnx.TensorProto.DOUBLE not in elements, "a value is f64"
    assert graph.output[0].type.tensor_type.shape.dim[0].dim_param == "batch"


def main() -> None:
    path, output, *named = sys.argv[1:]
    check(onnx.load(path))
    inputs = {name: np.load(file) for name, file in (pair.split("=", 1) for pair in named)}
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    np.save(output, onnxruntime.InferenceSession(path, options).run(["output"], inputs)[0])


if __name__ == "__main__":
    main()

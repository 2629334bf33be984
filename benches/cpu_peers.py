"""The peers that run outside torch, on the CPU."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cv2
import onnx.parser
import onnxruntime
import torch
from peers import Peer
from workloads import Work


def opencv(work: Work, x: list[torch.Tensor]) -> Iterator[Peer]:
    """OpenCV, if it can do `work`. The layout is changed here, outside the timing."""
    if len(work.shapes) == 2 and not work.step and x[0].is_cpu:
        arrays = [t[0].permute(1, 2, 0).contiguous().numpy() for t in x]

        def with_opencv(*_: torch.Tensor) -> torch.Tensor:
            output = cv2.ximgproc.guidedFilter(arrays[0], arrays[1], work.radius, work.eps)
            return torch.from_numpy(output)[None, None]

        yield Peer("OpenCV", "symmetric", with_opencv)


def bilinear_in_onnx(work: Work, options: Any) -> Callable[[], object]:
    model = onnx.parser.parse_model(f"""
        <ir_version: 8, opset_import: ["": 17]>
        bilinear (float[N, C, h, w] low) => (float[N, C, H, W] output)
        <int64[4] sizes = {{{", ".join(map(str, work.output_shape))}}}>
        {{ output = Resize <mode = "linear"> (low, "", "", sizes) }}""")
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    return partial(session.run, None, {"low": work.inputs()["input"].numpy()})

"""The Python package beside its peers. compare.py runs this in a process of its own."""

import json
import sys
from dataclasses import replace
from functools import partial

import kornia
import peers
import tch_guided_filter
import torch
from guided_filter_pytorch import guided_filter
from report import ms, ratio
from timing import in_turns, timed
from workloads import FAST_STEP, IN_NETWORKS, STEP, Work, pair

TINY = Work("A call on 1×3×8²", pair(1, 3, 3, 8, 8), radius=2)
UPSAMPLER = replace(IN_NETWORKS[3], name=f"Step, {IN_NETWORKS[3].name}", step=True)


def row(work: Work, device: str) -> list[str]:
    x = [t.to(device).requires_grad_(work.step) for t in work.inputs().values()]
    if work.layer:
        ours, *others = [tch_guided_filter.GuidedUpsampler(work.shapes[1][1]).to(device)]
    else:
        name = "FastGuidedFilter" if len(work.shapes) == 3 else "GuidedFilter"
        packages = tch_guided_filter, guided_filter
        ours, *others = (getattr(package, name)(work.radius, work.eps) for package in packages)
    torch.compiler.reset()
    layers = ours, torch.compile(ours, fullgraph=True), *others
    calls = [partial(peers.run, layer, x, work.step) for layer in layers]
    for call in calls[1:]:
        torch.testing.assert_close(call()[0], calls[0]()[0], rtol=0, atol=2e-3)
    eager, compiled, *theirs = in_turns([timed(call) for call in calls])
    peer = [ms(theirs[0]), ratio(theirs[0], eager)] if theirs else ["", ""]
    return [work.name, ms(eager), ms(compiled), *peer]


def blur_row(guides: int, side: int, border: str, subsample: int) -> list[str]:
    x = torch.rand(1, guides, 512, 512), torch.rand(1, 3, 512, 512)
    blurs = tch_guided_filter.guided_blur, kornia.filters.guided_blur
    calls = [partial(blur, *x, side, 1e-2, border, subsample) for blur in blurs]
    torch.testing.assert_close(calls[0](), calls[1](), rtol=0, atol=2e-3)
    ours, theirs = in_turns([timed(call) for call in calls])
    name = f"`guided_blur`, {'RGB' if guides > 1 else 'grey'} guide, side {side}, {border}"
    name += f", subsampled by {subsample}" * (subsample > 1)
    return [name, ms(ours), "", ms(theirs), ratio(theirs, ours)]


if __name__ == "__main__":
    torch.set_num_threads(int(sys.argv[2]))
    works = STEP, FAST_STEP, TINY, replace(TINY, name="Its step", step=True), UPSAMPLER
    blurs = (1, 4, "reflect", 1), (3, 5, "replicate", 1), (1, 15, "reflect", 2)
    rows = [row(work, sys.argv[1]) for work in works]
    print(json.dumps(rows + [blur_row(*blur) for blur in blurs if sys.argv[1] == "cpu"]))

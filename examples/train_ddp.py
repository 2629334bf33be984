"""Trains an exported operator under DistributedDataParallel. docs/tools/export.md has the commands.

The task, a gamma curve on random images, stands in for your own data.
"""

import argparse

import torch
import torch.distributed as dist
from torch.nn import functional
from torch.nn.parallel import DistributedDataParallel


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("module", help="the .pt file from `guided-filter export --size 128x128`")
    parser.add_argument("output", help="the .pth file to write, which guided-filter loads")
    parser.add_argument("--steps", type=int, default=40)
    arguments = parser.parse_args()

    dist.init_process_group("gloo")
    module = torch.jit.load(arguments.module)
    model = DistributedDataParallel(module)
    optimiser = torch.optim.Adam(model.parameters(), lr=3e-4)
    torch.manual_seed(dist.get_rank())
    for step in range(arguments.steps):
        images = functional.interpolate(torch.rand(2, 3, 8, 8), size=128, mode="bilinear")
        loss = functional.mse_loss(model(images), images.sqrt())
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        if step in (0, arguments.steps - 1):
            print(f"rank {dist.get_rank()}, step {step}: loss {loss.item():.5f}", flush=True)
    if dist.get_rank() == 0:
        torch.save(module.state_dict(), arguments.output)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()

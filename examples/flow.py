"""A Gaussian cloud flows to a chair that it knows only by its distances, under STLB and GW."""

import torch

from drawing import laid_on, options, panels, save, scatter
from shapes import chair
from torch_sftlb import GW, STLB


def main() -> None:
    args, axes = options(__doc__), panels(2, 6)
    n, shown = (30, [0, 1, 2, 3, 4]) if args.quick else (256, [0, 10, 25, 60, 300])
    target, start = chair(n), 0.4 * torch.randn(n, 3)
    for row, loss in zip(axes, (GW(squared=True), STLB(rescale=True, squared=True)), strict=True):
        points, stills = start.clone().requires_grad_(), []
        optimizer = torch.optim.Adam([points], 0.03)
        for step in range(shown[-1] + 1):
            if step in shown:
                stills.append(points.detach().clone())
            optimizer.zero_grad()
            loss(points, target).backward()
            optimizer.step()
        match = GW().match(points, target)  # the cloud arrives in some orientation of its own
        for panel, step, still in zip(row, shown, stills, strict=False):
            scatter(panel, laid_on(still, target, match), f"{type(loss).__name__}, step {step}")
        scatter(row[5], target, "target", "grey")
    save(args, "flow")


if __name__ == "__main__":
    main()

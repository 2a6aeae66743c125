"""A labelled cloud flows to a target under SFTLB. It arrives up to a rotation or reflection."""

import torch

from drawing import goblet, options, panels, save, scatter
from torch_sftlb import SFTLB, Space


def main() -> None:
    args, axes = options(__doc__), panels(1, 6)[0]
    shape = goblet(300)
    labels = torch.bucketize(shape[:, 1].contiguous(), torch.tensor([-0.85, -0.1, 0.6]))
    features = torch.nn.functional.one_hot(labels)
    target = Space.from_points(shape, features)

    # The start is a blob whose labels come in layers. From shuffled labels, the descent can end
    # with a label split between both ends of the goblet.
    points = 0.4 * torch.randn(300, 2)
    points = points[points[:, 1].argsort()][shape[:, 1].argsort().argsort()].requires_grad_()
    cloud = Space.from_points(points, features)  # it follows the optimizer's updates
    loss = SFTLB(0.2, 30, quadrature="mean", rescale=True, squared=True)
    shown = [0, 1, 2, 3, 4] if args.quick else [0, 10, 30, 200, 2000]
    optimizer = torch.optim.Adam([points], 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, shown[-1])
    for step in range(shown[-1] + 1):
        if step in shown:
            scatter(axes[shown.index(step)], points, f"step {step}", labels)
        optimizer.zero_grad()
        loss(cloud, target).backward()
        optimizer.step()
        schedule.step()
    scatter(axes[5], shape, "target", labels)
    save(args, "flow")


if __name__ == "__main__":
    main()

"""An autoencoder whose 2D latent space keeps the geometry of 20D data, through an STLB term."""

import torch
from torch import Tensor, nn

from drawing import options, panels, save, scatter
from torch_sftlb import STLB, TLB

DIM = 20


def clusters(n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Four clusters of unlike spread on a gently bent plane in 20D; the flat plane; the labels."""
    labels = torch.arange(n) % 4
    centres = torch.tensor([[-2.0, 0], [-1.2, 1], [1.5, -1], [1.2, 1.6]])
    flat = centres[labels] + torch.tensor([0.1, 0.2, 0.6, 0.3])[labels, None] * torch.randn(n, 2)
    bent = torch.cat([flat, 0.15 * (flat @ torch.randn(2, 4)).sin()], 1)
    return bent @ torch.linalg.qr(torch.randn(DIM, 6))[0].T, flat, labels


def network(n_in: int, n_out: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(n_in, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, n_out)
    )


def train(data: Tensor, strength: float, steps: int) -> Tensor:
    encoder, decoder, geometry = network(DIM, 2), network(2, DIM), STLB(rescale=True, squared=True)
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 3e-3)
    for _ in range(steps):
        batch = data[torch.randint(len(data), (256,))]
        latent = encoder(batch)
        loss = (decoder(latent) - batch).square().sum(1).mean()
        if strength:
            loss = loss + strength * geometry(latent, batch)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return encoder(data).detach()


def main() -> None:
    args, axes = options(__doc__), panels(1, 3, 2.8)[0]
    data, flat, labels = clusters(100 if args.quick else 1200)
    scatter(axes[0], flat, "the data's own plane", labels)
    for panel, name, strength in zip(axes[1:], ("plain", "with STLB"), (0, 1), strict=True):
        latent = train(data, strength, 2 if args.quick else 2000)
        scatter(
            panel, latent - latent.mean(0), f"latent, {name}: TLB {TLB()(latent, data):.2f}", labels
        )
    for panel in axes:  # one scale for all
        panel.set_adjustable("box")
        panel.set(xlim=(-4, 4), ylim=(-4, 4))
    save(args, "latent_space")


if __name__ == "__main__":
    main()

"""Training on graphs, with backward: pooling by learned templates, and predicted graphs."""

from collections.abc import Callable, Iterator
from typing import Any

import ot
import ot.gnn
import torch
from torch import Tensor
from torch.nn.functional import one_hot

import public_data
from common import duration, options, race, table
from torch_sftlb import FGW, SFTLB, GraphCrossEntropy, Space

N_QUANTILES, N_DIRECTIONS = 10, 100


def plain_torch(graphs: list[tuple[Tensor, Tensor]], templates: list[Tensor]) -> Tensor:
    """SFTLB² under the mean rule, with one matrix product for each size of graph."""

    def integral(values: Tensor, weights: Tensor, n: int) -> Tensor:
        """The means of each row's quantile function over n equal bins."""
        values, order = values.sort()
        mass = weights[:, None].expand_as(values).gather(2, order)
        cdf, grid = mass.cumsum(2), torch.linspace(0, 1, n + 1, device=mass.device)
        grid = grid.expand(*values.shape[:2], -1).contiguous()
        k = torch.searchsorted(cdf, grid).clamp(max=values.shape[2] - 1)
        ends = (values * mass).cumsum(2).gather(2, k)
        return n * (ends - (cdf.gather(2, k) - grid) * values.gather(2, k)).diff()

    def lines(matrices: Tensor, features: Tensor, weights: Tensor) -> Tensor:
        rows = integral(matrices, weights, N_QUANTILES) / N_QUANTILES**0.5
        return (torch.cat([rows, features], 2) @ directions / 2**0.5).mT

    weights = templates[2].softmax(1)
    directions = weights.new_empty(N_QUANTILES + templates[1].shape[2], N_DIRECTIONS).normal_()
    directions /= directions.norm(dim=0)
    v, rows = lines(*templates[:2], weights), []
    norms = (v.square() * weights[:, None]).sum(2).mean(1)
    for n in {len(atoms) for _, atoms in graphs}:
        matrices, atoms = map(torch.stack, zip(*(g for g in graphs if len(g[0]) == n), strict=True))
        u = lines(matrices, atoms, torch.full_like(atoms[..., 0], 1 / n)).sort().values.flatten(1)
        products = u @ integral(v, weights, n).flatten(1).T / u.shape[1]
        rows.append(u.square().mean(1, keepdim=True) + norms - 2 * products)
    return torch.cat(rows)


def rows_of(jobs: dict[str, Callable[[], Any]], args: Any) -> Iterator[list[str]]:
    times = race(list(jobs.values()), args, 2)
    for name, seconds in zip(jobs, times, strict=True):
        yield [name, duration(seconds), f"{seconds / times[0]:.2f}"]


def pooling(args: Any) -> list[dict[str, Callable[[], Any]]]:
    bonds, atoms, mask = (t.to(args.device) for t in public_data.padded_molecules(args.data, 32))
    sizes = mask.sum(1).int().tolist()
    graphs = [(bonds[k, :n, :n], atoms[k, :n]) for k, n in enumerate(sizes)]
    spaces = [Space.from_distances(*graph) for graph in graphs]
    count, width = 2 if args.quick else 8, atoms.shape[2]
    halves, features = torch.rand(count, 10, 10) / 2, torch.rand(count, 10, width)
    leaves = halves + halves.mT, features, torch.randn(count, 10) / 4
    leaves = [leaf.to(args.device).requires_grad_() for leaf in leaves]

    def pooled(loss: Any) -> Tensor:
        templates = Space.from_distances(*leaves[:2], leaves[2].softmax(1))
        return loss.pairwise(spaces, templates).sum()

    def by_pot() -> None:
        given = [(g, z, ot.unif(len(g), type_as=g)) for g, z in graphs]
        templates = [*zip(*leaves[:2], leaves[2].softmax(1), strict=True)]
        solve = ot.gromov.fused_gromov_wasserstein2
        values = [solve(ot.dist(z, w), g, h, a, b) for g, z, a in given for h, w, b in templates]
        torch.stack(values).sum().backward()

    def by_pot_batch() -> None:
        g, z, a = (t.repeat_interleave(count, 0) for t in (bonds, atoms, mask))
        h, w, b = (torch.cat([t] * len(graphs)) for t in (*leaves[:2], leaves[2].softmax(1)))
        a, cost = a / a.sum(1, keepdim=True), ot.batch.dist_batch(z, w)
        found = ot.batch.solve_gromov_batch(g, h, a=a, b=b, M=cost, alpha=0.5, reg=0.01)
        found.value.sum().backward()

    layer = ot.gnn.TFGWPooling(width, count, 10, alpha=0.5).to(args.device)
    owners = torch.cat([torch.full((n,), k) for k, n in enumerate(sizes)]).to(args.device)
    edges = torch.block_diag(*(g for g, _ in graphs)).nonzero().T
    sliced, exact = SFTLB(quadrature="mean", squared=True), FGW(squared=True)
    return [
        {
            "`SFTLB`": lambda: pooled(sliced).backward(),
            "`SFTLB` without gradients": torch.no_grad()(lambda: pooled(sliced)),
            "plain torch": lambda: plain_torch(graphs, leaves).sum().backward(),
        },
        {
            "`FGW`": lambda: pooled(exact).backward(),
            "`TFGWPooling`": lambda: layer(atoms[mask > 0], edges, owners).sum().backward(),
            "POT's loop": by_pot,
            "`ot.batch`, entropic": by_pot_batch,
        },
    ]


def prediction(args: Any, confidence: float) -> dict[str, Callable[[], Any]]:
    """Noisy logits that favour a shuffled copy of the target by ``confidence``."""
    nodes, edges = (t[:64].to(args.device) for t in public_data.bonded_molecules(args.data))
    order = torch.rand(nodes.shape).argsort(1).to(args.device)
    rows = edges.take_along_dim(order[..., None], 1).take_along_dim(order[:, None], 2)
    atoms, bonds = (confidence * one_hot(t).float() for t in (nodes.gather(1, order), rows))
    atoms, bonds = atoms + torch.randn_like(atoms), bonds + torch.randn_like(bonds)
    bonds = ((bonds + bonds.transpose(1, 2)) / 2).requires_grad_()
    atoms.requires_grad_()

    def without_bonds() -> None:
        x = Space.from_distances(1 - bonds.softmax(3)[..., 0], atoms.softmax(2))
        FGW(squared=True)(x, Space.from_distances(edges > 0, one_hot(nodes))).backward()

    return {
        "`FGW` without bonds": without_bonds,
        "`GraphCrossEntropy`": lambda: GraphCrossEntropy()(atoms, bonds, nodes, edges).backward(),
    }


def main() -> None:
    args, header = options(__doc__, data=True), ["method", "time", "over the first"]
    for jobs in pooling(args):
        table("32 graphs against 8 weighted templates of 10 nodes", header, rows_of(jobs, args))
    for confidence in (0, 3, 10):
        title = f"64 predicted molecules, whose true classes are ahead by {confidence}"
        table(title, header, rows_of(prediction(args, confidence), args))


if __name__ == "__main__":
    main()

"""A mesh as the geodesic distances between samples of its surface.

1. Weld: merge vertices that are equal, or that close a seam but for rounding. Of a volume, keep the
   boundary.
2. Triangulate. A convex polygon is a fan. Any other loses one ear after another (Meisters, 1975),
   the one with the shortest diagonal first. All polygons of one size are clipped together.
3. Sample farthest points along the edges (Gonzalez, 1985). Unlike there, separate parts get their
   samples by their weight, so that loose specks get none.
4. Measure: by shortest paths along edges, or across faces by the heat method (Crane, Weischedel and
   Wardetzky, 2013). Its result is kept between the chord and the path, which bounds its errors.

Each vertex's weight goes to its nearest sample, and a sample keeps its own features.
"""

import heapq
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from ..kernels import cpu
from ..support import checks
from ..support.checks import warn
from ..support.memory import HOST, require_memory
from ..support.precision import floating_type, wide_type
from ..support.types import Array, Foreign
from . import arrays, fields, graphs, labels, mesh_formats, validation
from .graphs import components
from .labels import Origin
from .mesh_formats import Polygons

SEAM_WIDTH = 1e-6  # of the mesh's extent: a few float32 roundings, or six printed digits
MAX_EDGE_SHARE = 1e-2  # of the longest edge at a vertex, so that fine detail is never a seam
STRAIGHT = 1e-9  # a turn within this share of a polygon's area is rounding
# A length in edges. On a longer part, potpourri3d's default heat underflows, and the shift that it
# adds to its Poisson problem shortens distances, by 8 % at 1,000 edges.
MAX_PLAIN_SPAN = 200
SLIVER = 1e-6  # the least height of a triangle, over its longest side
MAX_DETACHED = 0.02  # the share of the weight that may lie off the main part without a warning
BYTES_PER_ENTRY = 24  # the paths one way and both ways, and the result


def _identical_rows(rows: Array) -> Array:
    """For each row, the index of the first that equals it."""
    order = np.lexsort(rows.T)  # stable, so each run starts with its first index
    is_new = np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(1)]
    first = np.empty_like(order)
    first[order] = order[is_new][is_new.cumsum() - 1]
    return first


def _seam_width(vertices: Array) -> float:
    """The widest gap that counts as a seam.

    Far from the origin, the coordinates' own rounding widens it.
    """
    with np.errstate(over="ignore"):
        was_float32 = (vertices.astype(np.float32) == vertices).all()
    rounding = np.finfo(np.float32 if was_float32 else np.float64).eps * np.abs(vertices).max()
    return max(SEAM_WIDTH * np.ptp(vertices, axis=0).max(), 4 * rounding)


def _seam_pairs(vertices: Array, used: Array, polygons: list[Array]) -> tuple[Array, Array]:
    """Close vertices of which one is on an open edge. A closed wall, however thin, has none."""
    n = len(vertices)
    i, j = np.concatenate([mesh_formats.edges_of(faces) for faces in polygons]).T
    keys, counts = np.unique(i * n + j, return_counts=True)
    ends = np.stack(np.divmod(keys, n))
    border = np.unique(ends[:, (counts == 1) & (ends[0] != ends[1])])
    if len(border) == 0:
        return border, border
    longest = np.zeros(n)
    lengths = np.linalg.norm(vertices[ends[0]] - vertices[ends[1]], axis=1)
    np.maximum.at(longest, ends.ravel(), np.tile(lengths, 2))
    width = min(_seam_width(vertices[used]), MAX_EDGE_SHARE * longest.max())
    trees = (KDTree(vertices[some], balanced_tree=False) for some in (border, used))
    near = KDTree.sparse_distance_matrix(*trees, width, output_type="ndarray")
    i, j = border[near["i"]], used[near["j"]]
    is_edge = np.isin(np.minimum(i, j) * n + np.maximum(i, j), keys)  # a thin face, and no gap
    is_narrow = near["v"] <= MAX_EDGE_SHARE * np.maximum(longest[i], longest[j])
    is_seam = (i != j) & ~is_edge & is_narrow
    return i[is_seam], j[is_seam]


def _representatives(vertices: Array, polygons: list[Array]) -> Array:
    """For each vertex, the first that is the same point; -1 if no polygon uses it."""
    n = len(vertices)
    used = np.flatnonzero(np.bincount(np.concatenate([faces.ravel() for faces in polygons])))
    first = np.full(n, -1)
    first[used] = used[_identical_rows(vertices[used])]
    distinct = used[first[used] == used]
    i, j = _seam_pairs(vertices.astype(float), distinct, [first[faces] for faces in polygons])
    if len(i):
        groups = components(n, i, j)
        first[used] = np.unique(groups, return_index=True)[1][groups[first[used]]]
    return first


def _in_own_plane(corners: Array) -> Array:
    """Polygons (F, corners, k) as complex numbers that run counterclockwise."""
    offsets = corners - corners[:, :1]
    offsets /= np.abs(offsets).max((1, 2), keepdims=True).clip(min=1e-300)
    # The area as a bivector, which in any dimension turns a vector by a right angle in the plane.
    area = offsets.swapaxes(1, 2) @ np.roll(offsets, -1, 1)
    area = area.swapaxes(1, 2) - area
    first = area[np.arange(len(area)), np.square(area).sum(2).argmax(1), :, None]
    axes = np.concatenate([first, area @ first], 2)
    flat = offsets @ (axes / np.linalg.norm(axes, axis=1, keepdims=True).clip(min=1e-300))
    return flat[..., 0] + 1j * flat[..., 1]


def _turn(a: Array, b: Array, c: Array) -> Array:
    """Twice the signed area of each triangle."""
    return ((b - a).conj() * (c - a)).imag


def _ears(flat: Array, slack: Array) -> Array:
    """For each polygon, a convex corner whose triangle holds no other corner."""
    before, after = np.roll(flat, 1, 1), np.roll(flat, -1, 1)
    lengths = np.where(_turn(before, flat, after) > slack, abs(after - before), np.inf)
    ranking = lengths.argsort(1, kind="stable")
    # A polygon that crosses itself has no ear.
    ears, waiting = ranking[:, 0].copy(), np.arange(len(flat))
    # Try each polygon's shortest diagonal, and for those where that fails the next.
    for corners in ranking.T:
        tried, others = corners[waiting], flat[waiting]
        a, b, c = (ends[waiting, tried, None] for ends in (before, flat, after))
        sides = [_turn(u, v, others) for u, v in ((a, b), (b, c), (c, a))]
        inside = (np.min(sides, 0) >= -slack[waiting]) & (others != a) & (others != b)
        is_ear = ~(inside & (others != c)).any(1) & (lengths[waiting, tried] < np.inf)
        ears[waiting[is_ear]], waiting = tried[is_ear], waiting[~is_ear]
        if len(waiting) == 0:
            break
    return ears


def _clipped(faces: Array, flat: Array, slack: Array) -> list[Array]:
    triangles = []
    for size in range(faces.shape[1], 3, -1):
        ears = _ears(flat, slack)[:, None]
        triangles.append(np.take_along_axis(faces, (ears + np.arange(-1, 2)) % size, 1))
        kept = np.arange(size) != ears
        faces, flat = faces[kept].reshape(-1, size - 1), flat[kept].reshape(-1, size - 1)
    return [*triangles, faces]


def _triangulated(vertices: Array, faces: Array) -> tuple[Array, Array]:
    """The triangles (T, 3) of faces (F, corners), and further edges (E, 2) that lie inside.

    A convex quad gets its other diagonal, so that it does not matter at which corner it starts.
    """
    size = faces.shape[1]
    if size == 3:
        return faces, faces[:0, :2]
    flat = _in_own_plane(vertices[faces])
    slack = STRAIGHT * _turn(0 * flat, flat, np.roll(flat, -1, 1)).sum(1, keepdims=True)
    # A repeated corner has no turn, and could hide one that is not convex.
    turns = _turn(np.roll(flat, 1, 1), flat, np.roll(flat, -1, 1))
    is_convex = ((turns >= -slack) & ((flat != np.roll(flat, 1, 1)) | (size == 4))).all(1)
    convex, rest = faces[is_convex], ~is_convex
    triangles = [convex[:, [0, k, k + 1]] for k in range(1, size - 1)]
    triangles += _clipped(faces[rest], flat[rest], slack[rest]) if rest.any() else []
    return np.concatenate(triangles), convex[:, [1, 3]] if size == 4 else faces[:0, :2]


class Surface(NamedTuple):
    """A mesh without its repeated and unused vertices."""

    vertices: Array
    triangles: Array
    edges: csr_array
    parts: Array  # for each vertex, its connected component
    original: Array  # for each vertex, its first index in the input
    welded: Array  # for each input vertex, its index here; -1 if no face uses it

    def vertex_areas(self) -> Array:
        """A third of each triangle goes to each of its corners."""
        a, b, c = self.vertices[self.triangles.T]
        u, v = b - a, c - a
        gram = (u * u).sum(1) * (v * v).sum(1) - (u * v).sum(1) ** 2
        thirds = np.sqrt(gram.clip(0)) / 6
        return np.bincount(self.triangles.ravel(), thirds.repeat(3), len(self.vertices))


def _outer(polygons: Polygons) -> list[Array]:
    """The sides that no two volume elements share, and the polygons that are no side of any."""
    if not polygons.of_solids:
        return polygons.surface
    kept = []
    for size in {faces.shape[1] for faces in (*polygons.of_solids, *polygons.surface)}:
        sides = [faces for faces in polygons.of_solids if faces.shape[1] == size]
        faces = np.concatenate(sides + [f for f in polygons.surface if f.shape[1] == size])
        first, own = _identical_rows(np.sort(faces, axis=1)), np.arange(len(faces))
        n_solids = np.bincount(first, own < sum(map(len, sides)), len(faces))
        kept.append(faces[(first == own) & (n_solids < 2)])
    return kept


def weld(vertices: Array, given: Polygons) -> Surface:
    """Merge repeated vertices, and keep of a volume only its boundary."""
    first = _representatives(vertices, [*given.surface, *given.of_solids])
    polygons = _outer(Polygons(*([first[faces] for faces in part] for part in given)))
    original = np.flatnonzero(np.bincount(np.concatenate([faces.ravel() for faces in polygons])))
    if len(original) == 0:
        raise ValueError("The mesh's volume has no boundary. Remove its repeated elements.")
    places = np.full(len(vertices) + 1, -1)  # the last entry serves the unused vertices
    places[original] = np.arange(len(original))
    welded = places[first]
    vertices, polygons = vertices[original].astype(float), [welded[faces] for faces in polygons]

    splits, diagonals = zip(*(_triangulated(vertices, faces) for faces in polygons), strict=True)
    triangles = np.concatenate(splits)
    pairs = [triangles[:, side] for side in ([0, 1], [1, 2], [2, 0])]
    i, j = np.concatenate([*pairs, *diagonals]).T
    n, (i, j) = len(vertices), np.stack([i, j])[:, i != j].astype(np.int32)  # as csgraph needs
    edges = csr_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])), (n, n))
    own = np.arange(n).repeat(np.diff(edges.indptr))
    edges.data = np.linalg.norm(vertices[own] - vertices[edges.indices], axis=1)
    parts = connected_components(edges, False)[1]
    return Surface(vertices, triangles, edges, parts, original, welded)


def _compiled_paths(surface: Surface) -> Any:
    """The compiled shortest paths, or None if Numba does not load.

    SciPy gives the same, four times more slowly.
    """
    if not cpu.available():
        return None
    from ..kernels.cpu.paths import Paths

    return Paths(surface.edges)


def _part_masses(surface: Surface, mass: Array) -> Array:
    """The mass of each part. In a mesh without any area, each vertex counts as 1."""
    return np.bincount(surface.parts, mass if mass.any() else None)


def _parts_in_turn(shares: Array, sizes: Array, count: int) -> list[int]:
    """The part that each sample goes to, by Sainte-Laguë's rule for seats."""
    queue = [(-float(share), part, 0) for part, share in enumerate(shares)]
    heapq.heapify(queue)
    turns = []
    for _ in range(count):
        _, part, taken = heapq.heappop(queue)
        turns.append(part)
        if taken + 1 < sizes[part]:
            heapq.heappush(queue, (-float(shares[part]) / (2 * taken + 3), part, taken + 1))
    return turns


def _farthest_points(surface: Surface, mass: Array, count: int) -> tuple[Array, Array]:
    """The sampled vertices, and each vertex's nearest sample. Parts get them by their mass."""
    n, parts, paths = len(surface.vertices), surface.parts, _compiled_paths(surface)
    turns = _parts_in_turn(_part_masses(surface, mass), np.bincount(parts), count)
    members = {part: np.flatnonzero(parts == part) for part in set(turns)}
    for part, own in members.items():  # ties, as at the start, go to the outermost vertex
        offsets = surface.vertices[own] - surface.vertices[own].mean(0)
        members[part] = own[np.argsort(-np.linalg.norm(offsets, axis=1), kind="stable")]
    samples, gaps, nearest = np.empty(count, np.int64), np.full(n, np.inf), np.full(n, -1)
    for k, part in enumerate(turns):
        samples[k] = members[part][gaps[members[part]].argmax()]
        if paths is not None:
            paths.claim(int(samples[k]), gaps, nearest, k)
        else:
            row = dijkstra(surface.edges, indices=samples[k], limit=gaps[samples[k]])
            nearest[row < gaps], gaps = k, np.minimum(gaps, row)
    unassigned = nearest < 0  # on a part without a sample
    if unassigned.any():
        tree = KDTree(surface.vertices[samples])
        nearest[unassigned] = tree.query(surface.vertices[unassigned])[1]
    return samples, nearest


def _edge_distances(surface: Surface, samples: Array) -> tuple[Array, float]:
    """Symmetric distances, infinite between parts; and the largest finite one to any vertex."""
    if (paths := _compiled_paths(surface)) is not None:
        distances, largest = paths.between(samples)
    else:
        distances, largest = np.empty((len(samples), len(samples))), 0.0
        for k, source in enumerate(samples):
            row = dijkstra(surface.edges, indices=source)
            distances[k], largest = row[samples], max(largest, row[row < np.inf].max())
    return np.minimum(distances, distances.T), largest


def _potpourri3d(dim: int) -> ModuleType:
    if dim not in (2, 3):
        raise ValueError(f"geodesics='surface' needs vertices in 2 or 3 dimensions, got {dim}.")
    try:
        import potpourri3d
    except ImportError:
        raise ImportError(
            "geodesics='surface' needs potpourri3d. Install the extra torch-sftlb[surface], or "
            "run: pip install potpourri3d"
        ) from None
    return potpourri3d


def _gradient_operator(vertices: Array, triangles: Array) -> tuple[csr_array, Array]:
    """From values at the vertices to their gradients (3 F,) on the faces; and the faces' areas."""
    corners = vertices[triangles]
    opposite = np.roll(corners, 1, 1) - np.roll(corners, -1, 1)
    normals = np.cross(opposite[:, 0], opposite[:, 1])
    doubled = np.linalg.norm(normals, axis=1).clip(SLIVER * np.square(opposite).sum(2).max(1))
    # A face without area has no gradient, and joins nothing.
    slopes = np.cross(normals[:, None], opposite) / np.square(doubled)[:, None, None]
    rows = 3 * np.arange(len(triangles))[:, None, None] + np.arange(3)
    places = np.array(np.broadcast_arrays(rows, triangles[..., None]), np.int32).reshape(2, -1)
    shape = 3 * len(triangles), len(vertices)
    return csr_array((slopes.ravel(), tuple(places)), shape), doubled / 2


def _with_unit_slope(vertices: Array, triangles: Array) -> Callable[[Array], Array]:
    """The heat method's Poisson step: integrate a function's normalised gradient."""
    gradient, areas = _gradient_operator(vertices, triangles)
    divergence = gradient.T.multiply(areas.repeat(3)).tocsr()
    poisson = splu((divergence @ gradient)[1:, 1:].tocsc())

    def integrated(values: Array) -> Array:
        slopes = (gradient @ values).reshape(-1, 3)
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True).clip(np.finfo(float).tiny)
        return np.r_[0, poisson.solve((divergence @ slopes.ravel())[1:])]

    return integrated


def _on_one_part(vertices: Array, triangles: Array, sources: Array, span: float) -> Array:
    scale = vertices.std(0).max()
    unit = np.pad((vertices - vertices.mean(0)) / scale, ((0, 0), (0, 3 - vertices.shape[1])))
    edge = np.linalg.norm(unit[triangles] - unit[np.roll(triangles, 1, 1)], axis=2).mean()
    # A long part gets a longer time of heat, and our own Poisson step without the shift.
    excess = max(1.0, span / scale / edge / MAX_PLAIN_SPAN)
    try:
        # Its robust Laplacian takes borders, slivers and non-manifold edges.
        solver = _potpourri3d(3).MeshHeatMethodDistanceSolver(unit, triangles, excess**2, True)
        rows: Iterator[Array] = (solver.compute_distance(int(source)) for source in sources)
        if excess > 1:
            rows = map(_with_unit_slope(unit, triangles), rows)
        found = np.stack([row[sources] for row in rows])
        found -= found.diagonal()[:, None].copy()
    except (RuntimeError, ValueError) as error:
        warn(
            f"The heat method failed on a part of the mesh ({error}), which keeps its distances "
            "along edges. Repair the mesh, or pass geodesics='edges'.",
            RuntimeWarning,
        )
        return np.full((len(sources), len(sources)), np.inf)
    return scale * (found + found.T) / 2


def _heat_distances(surface: Surface, samples: Array, along_edges: Array) -> Array:
    """Geodesics by the heat method, kept between the straight distance and the path along edges."""
    n, corners = len(surface.vertices), np.sort(surface.triangles, axis=1)
    proper = np.unique(corners, axis=0, return_index=True)[1]
    triangles = surface.triangles[proper[(np.diff(corners[proper], axis=1) > 0).all(1)]]
    parts = components(n, triangles.ravel(), np.roll(triangles, 1, 1).ravel())
    distances = along_edges.copy()
    for part in np.flatnonzero(np.bincount(parts[samples]) > 1):
        own, chosen = np.flatnonzero(parts == part), np.flatnonzero(parts[samples] == part)
        local = own.searchsorted(triangles[parts[triangles[:, 0]] == part])
        points, block = surface.vertices[samples[chosen]], np.ix_(chosen, chosen)
        sources, span = own.searchsorted(samples[chosen]), along_edges[block].max()
        found = _on_one_part(surface.vertices[own], local, sources, span)
        distances[block] = np.fmin(np.maximum(found, cdist(points, points)), along_edges[block])
    return distances


def _vertices_and_faces(mesh: Foreign) -> tuple[Foreign, Foreign]:
    vertices, polygons = mesh_formats.unpacked(mesh) or (None, None)
    if vertices is not None and polygons is None:
        raise TypeError(
            f"faces is missing, and vertices, a {type(mesh).__name__}, has only points or lines. "
            "For points without faces, use Space.from_points."
        )
    if polygons is None:
        raise TypeError(
            f"faces is missing, and vertices, a {type(mesh).__name__}, is no surface mesh of "
            "trimesh, PyVista, meshio, Open3D or PyTorch Geometric. Pass faces; load a scene with "
            "force='mesh'; or for points without faces, use Space.from_points."
        )
    return vertices, polygons


def _warn_of_parts(surface: Surface, mass: Array) -> None:
    totals = _part_masses(surface, mass)
    outside = 1 - totals.max() / totals.sum()
    if outside > MAX_DETACHED:
        warn(
            f"The mesh has {len(totals):,} separate parts, and {outside:.0%} of its weight lies "
            "off the largest. No path joins them, so their placement is lost. To keep it, pass "
            "samples of the surface to Space.from_points, or unite the parts first. If only each "
            "part's own shape should count, pass separate_parts=True."
        )


def _distances(surface: Surface, samples: Array, across_faces: bool) -> Array:
    distances, largest = _edge_distances(surface, samples)
    if across_faces:
        distances = _heat_distances(surface, samples, distances)
    distances[np.isinf(distances)] = graphs.unreachable_distance(largest, surface.edges)
    return distances


def _read_arrays(vertices: Foreign, features: Foreign, weights: Foreign) -> list[Foreign]:
    validation.warn_if_tracked(vertices, "vertices")
    features, weights = labels.per_point("vertices", vertices, features, weights)
    given = {"vertices": vertices, "features": features, "weights": weights}
    vertices, features, weights = arrays.as_tensors(given, may_shift=True)
    vertices = vertices[0] if vertices.ndim == 3 and len(vertices) == 1 else vertices
    if vertices.ndim != 2 or 0 in vertices.shape:
        raise ValueError(f"vertices must have shape (V, k), got {tuple(vertices.shape)}.")
    validation.finite(vertices, "vertices")
    if features is not None:
        features = validation.per_point(features, "features", (len(vertices),), vectors=True)
    if weights is not None:
        weights = validation.per_point(weights, "weights", (len(vertices),), vectors=False)
        validation.weights_are_equal(weights)
    return [vertices, features, weights]


def read(
    vertices: Foreign,
    polygons: Foreign,
    features: Foreign,
    weights: Foreign,
    n_points: int | None,
    method: str,
    separate_parts: bool,
    validate: bool,
) -> fields.Fields:
    """The samples' distances, features, weights and vertex indices."""
    across_faces = checks.choice(method, "geodesics", ["edges", "surface"]) == "surface"
    by_area = isinstance(weights, str) and bool(checks.choice(weights, "weights", ["area"]))
    vertices, polygons = _vertices_and_faces(vertices) if polygons is None else (vertices, polygons)
    columns, names = labels.of_columns(features), labels.of_points(vertices, features, weights)
    are_arrays = not any(isinstance(given, Tensor) for given in (vertices, features, weights))
    vertices, features, weights = _read_arrays(vertices, features, None if by_area else weights)
    if are_arrays and isinstance(polygons, Tensor):  # they join the one tensor's device
        tensors = vertices, features, weights
        vertices, features, weights = (t if t is None else t.to(polygons.device) for t in tensors)
    if across_faces:
        _potpourri3d(vertices.shape[1])
    dtype = torch.promote_types(floating_type(vertices, features, weights), torch.float32)

    polygons = mesh_formats.read_faces(polygons, len(vertices))
    surface = weld(arrays.as_array(vertices, "vertices"), polygons)
    n, used = len(surface.vertices), np.flatnonzero(surface.welded >= 0)
    count = n if n_points is None else checks.integer(n_points, "n_points", 1, n)
    remedy = "Pass n_points=1000, or for straight distances use Space.from_points(...).coarsened."
    job = "The distance matrix of {} vertices"
    require_memory(BYTES_PER_ENTRY * count**2, HOST, job, (count,), remedy)
    if weights is None:
        mass = surface.vertex_areas()
    else:
        mass = np.bincount(surface.welded[used], arrays.as_array(weights, "weights")[used])
    if not checks.flag(separate_parts, "separate_parts"):
        counts_vertices = weights is None and not by_area and n_points is None
        _warn_of_parts(surface, np.ones(n) if counts_vertices else mass)
    samples = nearest = np.arange(n)
    if n_points is not None:
        samples, nearest = _farthest_points(surface, mass, count)

    def placed(array: Array) -> Tensor:
        tensor = torch.from_numpy(array)
        return (tensor.to(dtype) if tensor.is_floating_point() else tensor).to(vertices.device)

    if by_area:
        weights = placed(np.bincount(nearest, mass, count))
    elif weights is not None:
        totals = weights.new_zeros(count, dtype=wide_type(weights.device))
        owners = placed(nearest[surface.welded[used]])
        weights = totals.index_add(0, owners, weights[placed(used)].to(totals.dtype)).to(dtype)
    indices = placed(kept := surface.original[samples])
    features = None if features is None else features[indices]
    distances = placed(_distances(surface, samples, across_faces))
    found = fields.read("distances", distances, None, features, weights, validate)
    names = None if names is None else tuple(names[k] for k in kept)
    points = torch.from_numpy(np.where(surface.welded >= 0, nearest[surface.welded], -1)).long()
    origin = Origin(names, torch.tensor(kept, device="cpu"), len(vertices), points=points)
    return {**found, "indices": indices, "columns": columns, "origins": (origin,)}

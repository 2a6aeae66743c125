"""The compiled loop that transports weighted measures on the line."""

from .primitives import Array, at, entry_point


@entry_point
def merge_costs(
    start: int,
    stop: int,
    x: Array,
    x_cdf: Array,
    y: Array,
    y_cdf: Array,
    p: float,
    negligible: float,
    out: Array,
) -> None:
    """W_p^p for all pairs of (G, N, L, n) and (G, M, L, m) sorted measures, averaged over L."""
    _, n_x, n_lines, n = x.shape
    _, n_y, _, m = y.shape
    for task in range(start, stop):
        first = task // n_y
        second = first // n_x * n_y + task % n_y
        total = 0.0
        for line in range(n_lines):
            left, right = (first * n_lines + line) * n, (second * n_lines + line) * m
            u, u_cdf, v, v_cdf = at(x, left), at(x_cdf, left), at(y, right), at(y_cdf, right)
            i, j, reached = 0, 0, 0.0
            total += 0 * (u[n - 1] + v[m - 1] + u_cdf[n - 1] + v_cdf[m - 1])  # NaN stays NaN
            while i < n and j < m:
                a, b = u_cdf[i], v_cdf[j]
                level = a if a < b else b
                width, gap = level - reached, abs(u[i] - v[j])
                cost = gap * gap if p == 2 else gap if p == 1 else gap**p
                total += (0.0 if width < negligible else width) * cost
                i, j, reached = i + (not a > b), j + (not b > a), level
        at(out, 0)[task] = total / n_lines

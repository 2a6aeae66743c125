"""GW plans between large spaces, in time and memory that are about linear in their points.

``factors`` writes each structure matrix as a product of thin ones. The cost's gradient at a plan is
then the squared distance between two clouds of few dimensions, the lifts. ``sweeps`` improves a
sparse plan by exact transport within small blocks of its arcs, and spreads it from cells to finer
cells. ``multiscale`` decides which coarse plans climb to the points, ``snapping`` finds a noisy
copy's partners, and ``solver`` runs both for one pair. ``arcs`` gives a sparse plan's true cost.
``choice`` is the entry point, and may leave a pair to the dense search.

Importing ``solver`` loads Numba.
"""

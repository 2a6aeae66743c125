"""Plans for fused Gromov-Wasserstein: a local search from several starts.

This page and ``search`` tell the whole search. It has four parts, each of which is written once.

- A **problem** is two structures and one linear cost, which is all that it knows of the features
  (``problem``). A network is a structure with its weights and features.
- A **start** is two embeddings, whose nearest pairs make the first plan (``starts``). What they are
  made from is computed once for each space (``preparation``).
- A **descent** improves a plan, and never raises its cost. A plan is a dense tensor or a list of
  arcs (``transport.plans``). Dense plans take Frank-Wolfe steps (``frank_wolfe``), and those of
  large spaces take sweeps (``multiscale``).
- The **choice** among plans goes by their costs, and by the user's hints (``choice``).

``dispatch`` is the entry point. It sends a pair one of two ways.

The **dense search** holds n x m plans. ``pairs`` sorts a batch into groups, and ``search`` takes
each group through its stages, as far as the effort of a loss, a bound or a match asks. It calls on
``isomorphism`` for exact copies, ``swaps`` for tiny spaces, ``mirror_descent`` against noise, and
``far`` for huge entries.

The **factored search**, in ``factored``, takes large spaces in linear memory. It writes each matrix
as thin ``factors``, which ``tables`` holds on the host. ``multiscale`` tries the same starts on 64
cells and refines the best, and ``closest_points`` looks for a noisy copy. ``strays`` treats far
points apart, and ``distortion`` gives the true cost.
"""

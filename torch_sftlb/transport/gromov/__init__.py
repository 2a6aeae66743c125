"""Plans for fused Gromov-Wasserstein: a local search from several starts.

``dispatch`` is the entry point, and chooses between two searches.

The dense search holds n x m plans. ``costs`` has the objective, ``preparation`` what is computed
once for each space, ``starts`` the initial plans, and ``frank_wolfe`` the steps from them.
``search`` combines those for a loss, and ``matching`` has the longer searches for one pair.

``factored`` searches large spaces in linear memory. It is built from ``factors``, ``multiscale``,
``closest_points`` and ``distortion``.

A plan is a coupling, and an arc is one of its entries. A network is a measure network: a matrix
with weights, and here also features.
"""

"""The compiled simplex against POT, and against its own certificate of optimality."""

import signal
import subprocess
import sys
import time

import numpy as np
import ot
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import close
from torch_sftlb.kernels.cpu import simplex
from torch_sftlb.support.memory import tensors_of
from torch_sftlb.transport import exact

COSTS = {
    "uniform": lambda rng, n, m: rng.random((n, m)),
    "squares": lambda rng, n, m: ot.dist(rng.normal(size=(n, 2)), rng.normal(size=(m, 2))),
    "ties": lambda rng, n, m: rng.integers(0, 3, (n, m)) / 10,
    "equal": lambda rng, n, m: np.full((n, m), 0.1),
    "separable": lambda rng, n, m: rng.random((n, 1)) + rng.random(m),
    "offset": lambda rng, n, m: 1e3 + rng.random((n, m)),
    "signed": lambda rng, n, m: rng.normal(size=(n, m)) * 10.0 ** rng.integers(-6, 1, (n, m)),
}
WEIGHTS = {
    "equal": lambda rng, n: np.ones(n),
    "random": lambda rng, n: rng.random(n) + 1e-3,
    "ties": lambda rng, n: rng.integers(1, 4, n) * 1.0,
    "zeros": lambda rng, n: rng.permutation(np.r_[1, rng.integers(0, 2, n - 1)]) * 1.0,
    "far apart": lambda rng, n: 10.0 ** rng.uniform(-12, 0, n),
}
SCALES = [1.0, -1.0, 1e-200, 1e200, -1e-30]


def solved(cost, a, b, backend="auto"):
    return exact.solve([exact.Problem(*(torch.tensor(t)[None] for t in (cost, a, b)))], backend)[0]


def certify(solution, cost, a, b, scale=1.0):
    """Feasible flows, feasible potentials, and the same objective for both and for POT."""
    plan, f, g = solution.dense()[0].numpy(), *(t[0].numpy() / abs(scale) for t in solution[1:])
    cost = cost * np.sign(scale)
    size = np.abs(cost).max() or 1
    assert plan.min() >= 0 and np.count_nonzero(plan) < len(a) + len(b)
    close(np.r_[plan.sum(1), plan.sum(0)], np.r_[a, b], 1e-13)
    slack = (cost - f[:, None] - g) / size
    assert slack[(a[:, None] > 0) | (b > 0)].min() > -1e-11
    assert np.abs(slack[:, b > 0].min(1)).max() < 1e-11  # also the price where there is no mass
    close((plan * cost).sum() / size, (a @ f + b @ g) / size, 1e-11)
    reference = ot.emd2(a, b, (cost - cost.min()) / size) + cost.min() / size
    close((plan * cost).sum() / size, reference, 1e-10)


def check_case(seed, n, m, costs, rows, columns, scale):
    rng = np.random.default_rng(seed)
    a, b = (w / w.sum() for w in (WEIGHTS[rows](rng, n), WEIGHTS[columns](rng, m)))
    side = exact.marginals(a[None], b[None], "auto")
    for _ in range(2):  # the second solve goes on from the first one's basis
        cost = COSTS[costs](rng, n, m)
        (answer,) = exact.solve_arrays([scale * cost[None]], [side])
        certify(exact.as_solution(answer, n, torch.from_numpy(answer)), cost, a, b, scale)


sizes, weights = st.one_of(st.integers(1, 4), st.integers(5, 70)), st.sampled_from(list(WEIGHTS))


@settings(max_examples=400)
@given(
    st.integers(0, 10**6),
    sizes,
    sizes,
    st.sampled_from(list(COSTS)),
    weights,
    weights,
    st.sampled_from(SCALES),
)
def test_the_certificate_and_pot_agree(seed, n, m, costs, rows, columns, scale):
    check_case(seed, n, m, costs, rows, columns, scale)


@pytest.mark.parametrize("costs", COSTS)
@pytest.mark.parametrize("shape", [(300, 300), (3, 900), (900, 3)])
def test_larger_problems(costs, shape):
    check_case(0, *shape, costs, "equal", "equal" if costs == "ties" else "random", 1.0)


def test_pot_gives_the_same_certificate():
    rng = np.random.default_rng(0)
    cost, a, b = COSTS["signed"](rng, 9, 7), WEIGHTS["zeros"](rng, 9), WEIGHTS["random"](rng, 7)
    certify(solved(cost, a / a.sum(), b / b.sum(), "torch"), cost, a / a.sum(), b / b.sum())


@pytest.mark.parametrize("costs", COSTS)
@pytest.mark.parametrize("shape", [(9, 7), (40, 70)])
def test_float32_costs_are_solved_in_float64_and_the_plan_is_sorted(costs, shape, backend):
    rng = np.random.default_rng(0)
    a, b = (w / w.sum() for w in (WEIGHTS["zeros"](rng, size) for size in shape))
    cost = COSTS[costs](rng, *shape).astype(np.float32)
    (answer,) = exact.solve_arrays([cost[None]], [exact.marginals(a[None], b[None], backend)])
    solution = exact.as_solution(answer, len(a), torch.from_numpy(answer))
    certify(solution, cost.astype(np.float64), a, b)
    assert (solution.plans.rows.diff() >= 0).all()


def test_pauses_and_threads_change_no_pivot(monkeypatch, two_threads):
    problems = [exact.Problem(torch.randint(3, (5, n, 40)).double(), None, None) for n in (60, 9)]
    expected = exact.solve(problems)
    monkeypatch.setattr(simplex, "BUDGET", 500)
    for solution, other in zip(exact.solve(problems), expected, strict=True):
        assert all(map(torch.equal, tensors_of(solution), tensors_of(other)))


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_fault_gives_nan_and_spares_the_rest(bad, backend):
    cost, a = torch.rand(3, 20, 20).double(), torch.full((3, 20), 0.05).double()
    cost[0, 3, 4] = a[1, 5] = bad
    (solution,) = exact.solve([exact.Problem(cost, a, None)], backend)
    assert solution.plans.mass.sum(1).isnan().tolist() == [True, True, False]


@pytest.mark.skipif(sys.platform != "linux", reason="needs an interval timer")
def test_an_interrupt_stops_a_long_solve(two_threads, monkeypatch):
    """Without pauses the alarm would wait for the end, and no problem would be left unsolved."""
    solved(np.ones((2, 2)), np.ones(2), np.ones(2))
    cost = torch.rand(2, 1500, 1500, dtype=torch.float64).numpy()
    side, out = exact.marginals(*np.ones((2, 2, 1500)), "auto"), np.zeros((2, 4, 3000))
    monkeypatch.setattr(simplex, "BUDGET", 10**4)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.005)
            simplex.solve([(cost, *side, out)], 0.0)
            time.sleep(1)
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert not out.any()


@pytest.mark.slow
def test_the_exact_losses_do_not_import_pot():
    code = (
        "import sys, torch, torch_sftlb as t; x, y = torch.randn(2, 70, 3);"
        "t.TLB()(x, y), t.GW()(x, y), t.fgw_bounds(x, y); assert 'ot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

"""The level of a network with weak links, against the least V that SciPy finds on each facet."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize
from support import solved

from dae2sco.runtime.regions.bypasses import bypasses
from dae2sco.runtime.regions.channels import ChannelGraph
from dae2sco.runtime.regions.energy import ChannelFamily

NODES = 6
NETWORK = """
set Node = 1..6
set Link in Node * Node
const b[Link]; const c[Link]; const p[Node]
state q[Node]; state w[Node]
let f[(i, j) in Link] = b[i, j] * c[i, j] * sin(c[i, j] * (q[i] - q[j]))
der(q[k]) = w[k] for k in Node
let sent[k in Node] = sum(f[i, j] for (i, j) in Link if i == k) - sum(f[i, j] for (i, j) in Link if j == k)
der(w[k]) = p[k] - w[k] - sent[k] for k in Node
disturbance kick { jump: w[1] = 0.001 }
"""


@pytest.mark.parametrize("seed", range(5))
def test_no_facet_has_a_point_below_the_level(seed):
    random = np.random.default_rng(seed)
    chords = [(1, 3), (2, 6), (1, 6)][: 1 + seed % 3]
    links = [(k, k + 1) for k in range(1, NODES)] + chords
    b = np.append(random.uniform(4, 40, NODES - 1), random.uniform(0.001, 0.01, len(chords))).round(4)
    c = random.choice([1, 2, 0.5], len(links)) if seed % 2 else np.ones(len(links))
    p = random.integers(-4, 5, NODES) / 32
    data = {"Link": [list(link) for link in links], "b": b.tolist(), "c": c.tolist(), "p": [*p[1:], -sum(p[1:])]}
    solution = solved(NETWORK, data, method="energy", horizon=0)
    assert (solution.status, solution.path) == ("certified", "enclosed"), solution.message
    ends = np.array(links) - 1
    directions = c[:, None] * (np.eye(NODES)[ends[:, 0]] - np.eye(NODES)[ends[:, 1]])
    rest = directions @ list(solution.values["q"].values())

    def terms(s):
        return b * (np.cos(rest) - np.cos(s) - np.sin(rest) * (s - rest))

    def least(link, side):
        on = {"type": "eq", "fun": lambda e: (directions @ e)[link] + 2 * rest[link] - side * np.pi}
        within = {"type": "ineq", "fun": lambda e: np.pi - np.abs(directions @ e + 2 * rest)}
        starts = random.normal(0, 0.7, (4, NODES))
        tries = [minimize(lambda e: terms(rest + directions @ e).sum(), e, constraints=[on, within]) for e in starts]
        return min((each.fun for each in tries if each.success), default=np.inf)

    lowest, level = (
        min(least(k, side) for k in range(len(links)) for side in (-1, 1)),
        solution.disturbances["kick"]["level"],
    )
    assert 3 * min(terms(side * np.pi - rest).min() for side in (-1, 1)) < level <= lowest < 30 * level


@pytest.mark.parametrize("monotone", [False, True])
def test_a_sine_is_as_stiff_as_is_claimed_between_its_facets_and_no_more(monotone):
    family = ChannelFamily({"count": 1, "shape": "sine", "monotone": monotone}, None, 0)
    least = np.inf
    for rest in np.linspace(-1.56, 1.56, 105):
        ends = np.array([-1, 1]) * np.pi / 2 if monotone else np.array([-1, 1]) * np.pi - rest
        s = np.linspace(*ends, 400)
        s = s[np.abs(s - rest) > 1e-3]
        energy = np.cos(rest) - np.cos(s) - np.sin(rest) * (s - rest)
        least = min(least, np.min(2 * energy / (s - rest) ** 2) / float(family.stiffness(ca.SX(rest))))
    assert 1 <= least < 1.01


@pytest.mark.parametrize("seed", range(30))
def test_the_paths_of_a_random_mesh_are_no_stiffer_than_the_network(seed):
    """The exact stiffness between two coordinates is from the pseudo-inverse of the Laplacian."""
    random = np.random.default_rng(seed)
    size = int(random.integers(4, 14))
    links = [(k, k + 1) for k in range(size - 1)] + [random.choice(size, 2, False) for _ in range(3 * size)]
    springs, scales = 10 ** random.uniform(-2, 1, len(links)), random.choice([1, -2, 0.5], len(links))
    entries = {"channels": np.repeat(range(len(links)), 2).tolist(), "positions": np.ravel(links).tolist()}
    graph = ChannelGraph(entries | {"amounts": ["3", "-3"] * len(links)}, len(links), range(size))
    found = bypasses(graph, dict(enumerate(scales)), springs.tolist())
    rows = np.array(
        [3 * scale * (np.eye(size)[i] - np.eye(size)[j]) for (i, j), scale in zip(links, scales, strict=True)]
    )
    inverse, shares = np.linalg.pinv(rows.T * springs @ rows, hermitian=True, rcond=1e-12), []
    for channel, paths in found.items():
        used = [channel, *(other for _, path in paths for other in path)]
        assert len(used) == len(set(used))
        shares.append((springs[channel] + sum(joint for joint, _ in paths)) * (rows[channel] @ inverse @ rows[channel]))
    assert 0.3 < max(shares) <= 1 + 1e-9

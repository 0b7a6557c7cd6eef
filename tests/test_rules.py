"""Every rule of the table: its formula, its guarantee, and its conduct in the solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._iteration import direction
from jaxcg._precondition.base import Identity
from jaxcg._problem.domains.base import Domain
from jaxcg.line_search import StrongWolfe
from jaxcg.rules import Direction, Iterate
from jaxcg.rules._table import TABLE, default_search
from tests.problems import bowl, bowl_gradient, random_bowl

NAMES = list(TABLE)
GUARANTEED = [name for name in NAMES if TABLE[name].guarantee]
every_rule = pytest.mark.parametrize("name", NAMES)


def published(name, g, g0, d, step):
    """(theta, beta, gamma) from whole vectors, sharing nothing with the library."""
    y, s, a = g - g0, step * d, -g0 @ d
    r = g @ d / a
    fr, prp, hs, dy = g @ g / (g0 @ g0), g @ y / (g0 @ g0), g @ y / (d @ y), g @ g / (d @ y)
    cd, bb = g @ g / a, s @ s / (s @ y)
    if name[-1].isdigit() and name[:-1].endswith("dl"):
        return dai_liao(name[:-1], int(name[-1]), g, d, s, y)
    if name == "kd":
        b, floor = hs - 2 * (y @ y) / (s @ y) * (g @ s) / (d @ y), 0.1 * (g @ d) / (d @ d)
        return (1, b, g @ d / (d @ y)) if b >= floor else (1, floor, 0)
    u, w = y - s / bb, g @ g - norm(g) / norm(g0) * abs(g @ g0)
    correction = (y @ y) * (g @ d) / (d @ y) ** 2
    dk, clipped = max(hs - correction, 0.5 * (g @ d) / (d @ d)), np.clip(prp, 0, fr)
    theta, beta = {
        "auto": (1, dk * (abs(g @ g0) < g @ g)),
        "sdycg": (max(2 * abs(g0 @ d) / abs(d @ y), (2 * g @ d - g0 @ d) / (d @ y)), dy),
        "cddy": (1 + r, cd + min(0, -(g @ d) / (d @ y) * cd)),
        "lmycd1": (1, (g @ g - cd * abs(g @ d)) / (d @ y)),
        "lmycd2": (1, (g @ g - cd * abs(g @ d)) / (g0 @ g0)),
        "sfr": (d @ y / (g0 @ g0), fr),
        "mfr": (1 + g @ d / (g0 @ g0), fr),
        "hu-wan": (1 + clipped * (g @ d) / (g @ g), clipped),
        "fr": (1, fr),
        "prp": (1, prp),
        "prp+": (1, max(0, prp)),
        "hs": (1, hs),
        "dy": (1, dy),
        "cd": (1, cd),
        "ls": (1, g @ y / a),
        "hz": (1, max(hs - 2 * correction, -1 / (norm(d) * min(0.01, norm(g0))))),
        "dk": (1, dk),
        "hdy": (1, max(0, min(hs, dy))),
        "jmj": (1, (g @ g - norm(g) / norm(d) * abs(g @ d)) / (d @ y)),
        "nprp": (1, w / (g0 @ g0)),
        "nhs": (1, w / (d @ y)),
        "ifr": (1, abs(r) * fr),
        "idy": (1, abs(r) * dy),
        "birgin-martinez": (bb, (bb * g @ y - g @ s) / (d @ y)),
        "dsp": (bb, bb * (g @ u / (d @ y) - 0.5 * (u @ u) * (g @ d) / (d @ y) ** 2)),
        "liu-li": (bb, dy),
        "bb": (bb, 0),
        "bb2": (s @ y / (y @ y), 0),
    }[name]
    return theta, beta, 0


def dai_liao(family, choice, g, d, s, y):
    s_1, y_1, s_max = norm(s, 1), norm(y, 1), norm(s, np.inf)
    t = [
        0.1,
        s @ y / (s @ s) + norm(y) / norm(s),
        s @ y / (s @ s),
        (s @ s) * (y @ y) / (s @ y) ** 2,
        np.sqrt(norm(y) * (s @ y) / norm(s) ** 3),
        np.sqrt(y_1 / s_1 * (s @ y + s_max * y_1) / (s @ s + s_max * s_1)),
    ][choice - 1]
    theta = t * norm(s) / norm(y) if family in ("sdl", "dsdl") else 1
    beta = (theta * g @ y - t * g @ s) / (d @ y)
    bends = family in ("ddl", "dsdl") and -theta * g @ g + beta * g @ d >= 0
    return theta, beta, -theta * (g @ d) / (d @ y) if bends else 0


def coefficients(it):
    """(theta, beta, gamma) of every rule."""
    return jnp.array([jaxcg.rules.get(name)(it)[:3] for name in NAMES], float)


@jax.jit
@jax.vmap
def all_rules(g, g0, d, step):
    return coefficients(Iterate.from_vectors(g, g0, d, step))


def selecting(which):
    """The rule with this traced number, so that one compiled solver serves the whole table."""
    return lambda it: Direction(*coefficients(it)[which])


@functools.cache
def draws(r_low, r_high, q_low=0.01, q_high=100.0):
    """Steps with g.d / -g0.d and the last descent in these ranges, their ends included."""
    rng, count = np.random.default_rng(0), 300
    dot = lambda u, v: np.sum(u * v, axis=1, keepdims=True)
    spread = lambda: 10.0 ** rng.uniform(-2, 2, (count, 1))
    within = lambda a, b: np.clip(a + (b - a) * rng.uniform(-0.2, 1.2, (count, 1)), a, b)
    g, g0, d = (rng.normal(size=(count, 3)) * spread() for _ in range(3))
    a = within(q_low, q_high) * dot(g0, g0)
    d -= g0 * (a + dot(g0, d)) / dot(g0, g0)
    g += d * (within(r_low, r_high) * a - dot(g, d)) / dot(d, d)
    inputs = g, g0, d, spread()[:, 0]
    return inputs, np.asarray(all_rules(*inputs))


def new_directions(name, *ranges):
    (g, g0, d, _), table = draws(*ranges)
    theta, beta, gamma = table[:, NAMES.index(name)].T[..., None]
    return g, -theta * g + beta * d + gamma * (g - g0)


def descent(g, d):
    return -np.sum(g * d, axis=-1) / np.sum(g * g, axis=-1)


@every_rule
def test_formula(name):
    inputs, table = draws(-0.9, 0.9)
    wanted = [published(name, *one) for one in zip(*inputs, strict=True)]
    assert_allclose(table[:, NAMES.index(name)], wanted, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "overshot", "undershot"),
    [
        ("sdycg", (1.6, 0.85), (2.666667, 1.416667)),
        ("cddy", (1.25, 0.85), (0.75, 1.0625)),
        ("sfr", (1, 0.85), (0.6, 0.85)),
        ("mfr", (1.2, 0.85), (0.8, 0.85)),
        ("lmycd1", (1, 0.6375), (1, 1.0625)),
        ("lmycd2", (1, 0.6375), (1, 0.6375)),
        ("jmj", (1, 0.643845), (1, 1.073075)),
        ("dl2", (1, 0.130742), (1, 0.967129)),
        ("sdl2", (1.928477, 0.734252), (1.832050, 1.313817)),
        ("sdl6", (1.203443, 0.458201), (1.240347, 0.889489)),
    ],
)
def test_worked_values(name, overshot, undershot):
    for g, wanted in (([0.5, 2], overshot), ([-0.5, 2], undershot)):
        answer = jaxcg.rules.get(name)(Iterate.from_vectors(g, [-2, 1], [2, 0], 0.5))
        assert_allclose(answer[:3], (*wanted, 0), atol=1e-6)


@pytest.mark.parametrize("name", GUARANTEED)
def test_guarantee_after_random_steps(name):
    guarantee = TABLE[name].guarantee
    for c2 in (0.1, 0.45) if guarantee.needs == "band" else (0.1, 0.45, 0.99):
        least = guarantee.least(c2)
        ranges = {
            "any": (-5, 5, 1, 1),
            "wolfe": (-c2, 5),
            "strong-wolfe": (-c2, c2),
            "band": (-c2, c2, least, 2 - least),
        }
        q = descent(*new_directions(name, *ranges[guarantee.needs]))
        assert q.min() > least * (1 - 1e-6)
        if guarantee.needs == "band":  # the induction needs the upper end too
            assert q.max() <= (2 - least) * (1 + 1e-6)
        if guarantee.bound == "q = 1":
            assert_allclose(q, 1, rtol=1e-6)


def test_the_papers_bounds_on_beta():
    c2 = 0.45
    (g, g0, d, _), table = draws(-c2, c2)
    beta = dict(zip(NAMES, table[:, :, 1].T, strict=True))
    for name, factor in (("sdycg", 1.5), ("cddy", 1), ("lmycd1", 1)):
        ratio = np.sum(g * new_directions(name, -c2, c2)[1], axis=1) / np.sum(g0 * d, axis=1)
        assert np.all((beta[name] > 0) & (factor * beta[name] <= ratio * (1 + 1e-6)))
    for name, parent in (("lmycd1", "dy"), ("lmycd2", "fr")):
        share = beta[name] / beta[parent]
        assert np.all((share >= 1 - c2 - 1e-6) & (share <= 1))
    assert np.all(abs(beta["hu-wan"]) <= beta["fr"] * (1 + 1e-12))


@pytest.mark.parametrize("family", ["sdl", "dsdl"])
def test_the_six_spectral_dai_liao_rules_are_one_direction(family):
    directions = np.array([new_directions(f"{family}{i}", -0.9, 0.9)[1] for i in range(1, 7)])
    units = directions / norm(directions, axis=-1, keepdims=True)
    assert abs(units - units[0]).max() < 1e-7


@pytest.mark.parametrize(("name", "slope"), [("sdl2", 0.3672), ("dl1", 1.65), ("dsdl2", -3.0869)])
def test_only_the_third_term_keeps_dai_liao_downhill(name, slope):
    it = Iterate.from_vectors([0.5, 1], [-1, -7], [1, 0])
    theta, beta, gamma, _ = jaxcg.rules.get(name)(it)
    assert_allclose(-theta * it.g_g + beta * it.slope + gamma * it.g_y, slope, atol=1e-4)


DEGENERATE = {  # g, old g, d, step
    "prp goes uphill": ([-0.05, 0], [1, 0], [-1, 0], 1.05),
    "the gradient is unchanged": ([1, -1], [1, -1], [-1, 1], 1),
    "d.y is zero": ([1, 3], [1, -1], [-1, 0], 1),
    "d.y is negative": ([2, 1], [1, 0], [-1, 0], 1),
    "the step is zero": ([1, 2], [1, 2], [-1, -2], 0),
    "d is zero": ([1, 2], [3, 1], [0, 0], 1),
    "the old gradient is zero": ([1, 2], [0, 0], [-1, 0], 1),
    "the new direction cancels": ([-1, 0], [1, 0], [-1, 0], 2),
    "beta overflows": ([1e100, 1], [1e-150, 0], [-1e-150, 0], 1),
    "g is tiny": ([1e-100, 1e-100], [1e80, 0], [-1e80, 0], 1e-80),
}


@jax.jit
def turned(which, g, g0, d, step):
    rule, yes, no = selecting(which), jnp.bool_(True), jnp.bool_(False)
    old = direction.SearchDirection.initial(rule, (g,))
    old = old._replace(d=(d,), slope=g0 @ d, g_g=g0 @ g0, d_d=d @ d)
    move = direction.make_step(
        Domain(), old, old_x=(0 * d,), old_g=(g0,), x=(step * d,), g=(g,), length=step, nit=1
    )
    _, plain = Identity().update(None, move)
    update = direction.update(rule, old, move, plain, arrived=yes, stepped=yes, restart=no)
    return update.direction.d[0]


@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_input_gives_a_finite_descent_direction(case):
    g, *rest = (np.array(v, float) for v in DEGENERATE[case])
    directions = {name: np.asarray(turned(i, g, *rest)) for i, name in enumerate(NAMES)}
    assert not {k: d for k, d in directions.items() if not (np.isfinite(d).all() and g @ d < 0)}


C2, STEPS = 0.4, 12


@jax.jit
def walk(which, x0, args):
    solver = jaxcg.Solver(
        bowl, args, rule=selecting(which), line_search=StrongWolfe(c2=C2), gtol=0, history=True,
        maxiter=STEPS,
    )  # fmt: skip
    step = lambda result, _: (solver.step(result), result.x)
    last, points = jax.lax.scan(step, solver.init(x0), length=STEPS + 1)
    return points, last.history.step[1:]


@every_rule
def test_a_real_run_follows_the_formula_and_keeps_the_guarantee(name):
    guarantee = TABLE[name].guarantee
    for seed in range(3):
        x0, args = random_bowl(seed, bend=1)
        x, steps = jax.device_get(walk(NAMES.index(name), x0, args))
        g, d = bowl_gradient(x, *args), np.diff(x, axis=0) / steps[:, None]
        assert_allclose(d[0], -g[0], rtol=1e-8)
        for k in range(1, STEPS):
            theta, beta, gamma = published(name, g[k], g[k - 1], d[k - 1], steps[k - 1])
            wanted = -theta * g[k] + beta * d[k - 1] + gamma * (g[k] - g[k - 1])
            if guarantee:
                assert descent(g[k], wanted) > guarantee.least(C2) * (1 - 1e-6)
            if norm(wanted) > 1e6 * norm(g[k]):  # liu-li blows up, and rounding then decides
                assert not guarantee
                break
            wanted = wanted if g[k] @ wanted < 0 else -g[k]
            assert norm(d[k] - wanted) <= 1e-6 * norm(wanted)


@jax.jit
def with_exact_steps(which):
    weights = jnp.tile(jnp.array([1.0, 2, 5, 11, 20]), 4)
    result = jaxcg.minimize(
        lambda x: jnp.sum(weights * x * x), jnp.linspace(1, 2, 20), rule=selecting(which),
        line_search=StrongWolfe(1e-12, 1e-10), gtol_rel=1e-7, maxiter=10,
    )  # fmt: skip
    return result.success, result.nit


@every_rule
def test_only_conjugate_rules_end_in_one_step_for_each_eigenvalue(name):
    success, nit = with_exact_steps(NAMES.index(name))
    assert (success, nit) == ((True, 5) if TABLE[name].conjugate else (False, 10))


def test_the_rules_that_are_not_conjugate():
    others = {name for name, entry in TABLE.items() if not entry.conjugate}
    assert others == {"sdycg", "ifr", "idy", "liu-li", "bb", "bb2"}


def plateau(x):
    huber = jnp.where(abs(x[:2]) < 1, x[:2] ** 2 / 2, abs(x[:2]) - 0.5)
    return jnp.sum(huber) + jnp.exp(x[2]) - 2 * x[2]


@functools.partial(jax.jit, static_argnums=0)
def with_search(search, which, x0):
    """One program for all the rules that share a search."""
    result = jaxcg.minimize(plateau, x0, rule=selecting(which), line_search=search)
    return result.success, result.x


@every_rule
def test_every_rule_crosses_a_constant_gradient_and_recovers_from_uphill(name):
    for x0 in ([50, -80, np.log(2)], [0, 0, 3.0]):
        search = default_search(TABLE[name].rule)
        success, x = with_search(search, NAMES.index(name), np.array(x0))
        assert success
        assert_allclose(x, [0, 0, np.log(2)], atol=1e-7)


@pytest.mark.parametrize(
    ("name", "search"), [("bb", "nonmonotone"), ("sdycg", "rough-wolfe"), ("hz", "strong-wolfe")]
)
def test_a_rule_comes_with_its_own_search(name, search):
    x0 = np.array([50, -80, 3.0])
    own = jaxcg.minimize(plateau, x0, rule=name)
    assert default_search(TABLE[name].rule) == search
    assert own.success
    given = jaxcg.minimize(plateau, x0, rule=name, line_search=search)
    assert (own.nfev, own.njev) == (given.nfev, given.njev)


def test_names_match_in_any_spelling():
    assert jaxcg.available_rules() == tuple(TABLE)
    for name, entry in TABLE.items():
        assert jaxcg.rules.get(name.upper().replace("-", "_")) is entry.rule
    assert jaxcg.rules.get("CD-DY") is jaxcg.rules.cddy
    assert jaxcg.rules.get("PR+") is jaxcg.rules.prp_plus

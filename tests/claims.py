"""Small claims with known answers, for the engine's tests."""

import numpy as np

from solvers.claim import Box, Claim, Inequality
from solvers.graph import affine, apply, total, variable


def cube(n, half=1.0):
    return Box(np.full(n, -half), np.full(n, half))


def above(build, bound, n=2, half=1.0):
    """build(x) > bound on a cube."""
    x = variable(n)
    return Claim("above", x, (cube(n, half),), (Inequality(build(x), ">", bound),))


def ripples(x, frequency):
    """Σ (sin² + cos²), which is the number of variables; bounds see that only on small boxes."""
    angle = affine((np.eye(x.size) + 0.3) * frequency, x)
    return total(apply("square", apply("sin", angle)) + apply("square", apply("cos", angle)))


def spike(x, centre, width):
    """1 at the centre, and nothing a few widths away."""
    return apply("exp", -total(apply("square", (x - centre) / width)))


def laborious(frequency, n=2):
    """True, at a cost of about (40 frequency)ⁿ boxes."""
    return above(lambda x: ripples(x, frequency), n - 1e-4, n)


def assert_covers(cover, claim, samples=300):
    """The leaves fill each root exactly once, and the roots hold the regions."""
    random = np.random.default_rng(0)
    for index, (root, region) in enumerate(zip(cover.roots, claim.regions, strict=True)):
        low, high = cover.low[cover.region == index], cover.high[cover.region == index]
        wide = root.high > root.low
        assert np.isclose((high - low)[:, wide].prod(axis=1).sum(), (root.high - root.low)[wide].prod(), rtol=1e-12)
        for point in random.uniform(region.low, region.high, (samples, len(wide))):
            y = np.linalg.solve(cover.matrix, point - cover.origin)
            assert ((low <= y) & (y <= high)).all(axis=1).sum() == 1

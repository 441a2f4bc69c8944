"""Fixtures for the real outside solvers, and a short way to write claims. A solver that is absent skips its tests.

Tests both import this module and name it as a plugin, so pytest needs to be told: PYTEST_DONT_REWRITE.
"""

import shutil

import get_dreal
import numpy as np
import pytest

from solvers import outside
from solvers.claim import Box, Budget, Claim, Inequality
from solvers.outside.dreal import DReal, Executable, Package


def claim(x, low, high, *alternatives):
    region = Box(np.array(low, dtype=float, ndmin=1), np.array(high, dtype=float, ndmin=1))
    return Claim("test", x, (region,), tuple(Inequality(*one) for one in alternatives))


def decide(backend, claim, seconds=30):
    return backend.decide(claim, Budget().at_most(seconds))


def installed(name):
    backend = outside.create(name)
    try:
        backend.require()
    except outside.UnavailableError as error:
        pytest.skip(str(error))
    return backend


@pytest.fixture(scope="session")
def dreal_path():
    try:
        return shutil.which(outside.dreal_executable() or "") or str(get_dreal.fetch())
    except get_dreal.NotFetchedError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def dreal_executable(dreal_path):
    return DReal(Executable(dreal_path, Budget()))


@pytest.fixture(scope="session")
def dreal_package():
    try:
        return DReal(Package(Budget()))
    except outside.NoAnswerError as error:
        pytest.skip(f"the dreal package does not import: {error}")


@pytest.fixture(scope="session")
def z3():
    return installed("z3")


@pytest.fixture(scope="session")
def lirpa():
    return installed("lirpa")


@pytest.fixture(params=["dreal_executable", "dreal_package"])
def dreal(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["dreal_executable", "dreal_package", "z3"])
def smt(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["dreal_executable", "dreal_package", "z3", "lirpa"])
def peer(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["dreal_executable", "dreal_package", "lirpa"])
def transcendental(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def only_executable(monkeypatch):
    """Makes the given file the one dReal of this machine; None leaves it with none."""

    def use(path):
        for module in ("solvers.outside", "solvers.outside.dreal"):
            monkeypatch.setattr(f"{module}.find_spec", lambda name: None)
            monkeypatch.setattr(f"{module}.dreal_executable", lambda: path and str(path))

    return use

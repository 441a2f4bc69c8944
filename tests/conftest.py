"""Small fixtures that many tests share."""

import numpy as np
import pytest

from certify.cli import main
from certify.systems import load_system
from solvers.graph import Graph, affine, total, variable


@pytest.fixture(scope="session")
def pendulum():
    return load_system("pendulum")


@pytest.fixture(scope="session")
def riccati_matrix():
    """P of the pendulum's linearisation: xᵀPx verifies on the pendulum itself."""
    from scipy.linalg import solve_continuous_are

    return solve_continuous_are([[0, 1], [19.6, -4]], [[0], [40]], np.eye(2), [[2]])


@pytest.fixture(scope="session")
def riccati(riccati_matrix):
    x = variable(2)
    return Graph(x, total(x * affine(riccati_matrix, x)))


@pytest.fixture(scope="session")
def riccati_file(riccati, tmp_path_factory):
    import adapters

    path = tmp_path_factory.mktemp("models") / "riccati.onnx"
    adapters.save(riccati, path, {})
    return path


@pytest.fixture
def run_certify(capsys):
    """Runs the command line in this process, and gives its exit code, standard output and standard error."""

    def run(*words):
        code = main([str(word) for word in words])
        return (code, *capsys.readouterr())

    return run

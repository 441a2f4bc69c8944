import json
import sys

import numpy as np
import onnx
import onnxruntime
import pytest

import certify
from certify.systems import load_system, parse_system
from certify.systems.linear import hessian_at, lqr
from certify.training import train
from solvers.errors import InputError

SHIFTED = """name = "shifted"
states = ["x"]
inputs = ["u"]
dynamics.x = "(x - 3)^3 + u - 5"
domain.x = [2.5, 4]
equilibrium = {x = 3, u = 5}
cost = {q = "(x - 3)^2 + 2*(x - 3)^4", r = [[1]]}
training.start = ["5 - 2*(x - 3)"]
"""


def changed(*pairs):
    text = SHIFTED
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return parse_system(text, "changed.toml")


def error(model):
    system = model.system
    points = np.random.default_rng(1).uniform(system.domain.low, system.domain.high, (2000, len(system.states)))
    x = points - system.state_at_rest
    return np.abs(model.value(points) - (x**2 + x**4).sum(axis=1)).max()


@pytest.mark.parametrize(
    ("method", "states", "options", "bound"),
    [
        ("elm", 2, {"width": 200}, 8e-7),
        ("elm", 3, {"width": 800}, 2e-6),
        ("sga", 3, {"order": 4}, 1e-12),
        ("pinn", 2, {}, 1e-3),
        ("pinn", 1, {"depth": 3, "width": 5, "iterations": 5}, 1e-3),
        ("pinn", 1, {"optimiser": "lbfgs", "steps": 60, "iterations": 4}, 1e-2),
        ("pinn", 1, {"optimiser": "adam", "steps": 400, "iterations": 4}, 1e-1),
    ],
)
def test_the_known_optimum_is_found(method, states, options, bound):
    assert error(train(method, f"synthetic-{states}", **options)) < bound


@pytest.mark.parametrize("method", ["elm", "pinn", "sga"])
def test_an_equilibrium_away_from_zero_and_off_centre(method):
    model = train(method, changed())
    assert error(model) < 1e-3
    assert model.value([3.0])[0] == pytest.approx(0, abs=1e-9)
    assert model.control([3.0])[0, 0] == pytest.approx(5, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_bilinear_kink_is_exact(seed):
    x = np.linspace(-1, 1, 101)
    assert train("elm", "bilinear", width=3, seed=seed).value(x[:, None]) == pytest.approx(2 * np.abs(x), abs=1e-14)


@pytest.mark.parametrize("method", ["elm", "pinn", "sga"])
def test_the_pendulum_verifies_without_a_file_and_bends_as_riccati_says(method):
    model = train(method, "pendulum")
    assert certify.check(model, "pendulum", solver="taylor").verdict == "verified"
    assert hessian_at(model.to_graph(), np.zeros(2)) == pytest.approx(2 * lqr(model.system).p, rel=1e-3)


def test_galerkin_leaves_a_residual_orthogonal_to_the_basis():
    """Under u = -2x, V = cx² leaves 2c(x⁴ - 2x²) + 5x² + 2x⁴, and its product with x² integrates to 0 at c = 5/2."""
    model = train("sga", "synthetic-1", order=2, iterations=1)
    assert model.value([1.0])[0] == pytest.approx((5 / 5 + 2 / 7) / (2 * (2 / 5 - 1 / 7)))


@pytest.mark.parametrize(("method", "options"), [("elm", {}), ("pinn", {"iterations": 2, "steps": 3})])
def test_a_seed_gives_the_same_model(method, options):
    first, again, other = (train(method, "pendulum", seed=seed, **options).value([0.3, 0.4]) for seed in (1, 1, 2))
    assert first == again != other


def test_progress_shows_a_falling_residual_and_stops_when_converged():
    seen = []
    model = train("elm", "synthetic-2", progress=seen.append)
    residuals = [step.residual for step in seen]
    assert tuple(seen) == model.history and 2 < len(seen) < 10
    assert residuals[0] > 1e-2 and residuals[-1] < 1e-5


def test_a_ridge_shrinks_the_output_weights():
    plain, ridged = (train("elm", "pendulum", ridge=ridge).to_graph().output.weight for ridge in (0, 1e-6))
    assert np.abs(ridged).sum() < np.abs(plain).sum() / 10


def test_gain_matching_pins_the_gain_of_a_network_that_is_too_small():
    def miss(weight):
        model = train("pinn", "synthetic-2", width=1, gain_weight=weight, iterations=6, steps=8)
        return np.abs(hessian_at(model.to_graph(), np.zeros(2)) - 2 * np.eye(2)).max()

    assert miss(1e3) < miss(0) / 10


@pytest.mark.parametrize("widths", [[4], [3, 4, 2]])
def test_the_closed_form_derivatives_are_those_of_autograd(widths):
    import torch

    from certify.training.network import Perceptron

    random = np.random.default_rng(0)
    network = Perceptron(3, widths)
    weights, z, direction = (torch.tensor(random.normal(size=shape)) for shape in (network.size, (5, 3), (5, 3)))

    def slopes(weights):
        layers, output, form = network.unpack(weights)
        hidden = points = z.clone().requires_grad_()
        for weight, bias in layers:
            hidden = (hidden @ weight.T + bias).tanh()
        total = (hidden @ output).sum() + (points @ form * points).sum()
        return (torch.autograd.grad(total, points, create_graph=True)[0] * direction).sum(dim=1)

    assert torch.allclose((network.gradient(weights, z) * direction).sum(dim=1), slopes(weights))
    assert torch.allclose(network.jacobian(weights, z, direction), torch.autograd.functional.jacobian(slopes, weights))


@pytest.mark.parametrize(("method", "options"), [("elm", {}), ("sga", {}), ("pinn", {"depth": 2, "iterations": 1})])
def test_onnxruntime_runs_the_written_value_and_controller(method, options, tmp_path):
    system = parse_system(load_system("pendulum").text + "\n[limits]\nu = [-0.5, 0.5]\n", "limited.toml")
    model = train(method, system, seed=3, **options)
    model.save(tmp_path / "v.onnx")
    model.save_controller(tmp_path / "u.onnx")
    x = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    for name, expected in (("v.onnx", model.value(x)), ("u.onnx", model.control(x)[:, 0])):
        session = onnxruntime.InferenceSession(tmp_path / name)
        assert session.run(None, {session.get_inputs()[0].name: x})[0].ravel() == pytest.approx(expected, abs=1e-8)
    assert np.abs(model.control(x)).max() == 0.5
    assert "[limits]" in model.warnings[-1]
    metadata = {entry.key: entry.value for entry in onnx.load(tmp_path / "v.onnx").metadata_props}
    assert (metadata["certify.method"], metadata["certify.system"]) == (method, system.text)
    assert json.loads(metadata["certify.settings"])["seed"] == 3


def test_a_start_may_be_an_expression_or_a_file(tmp_path):
    model = train("elm", "synthetic-2", start="-3*x1; -x2 - 2*x2^3")
    model.save_controller(tmp_path / "start.onnx")
    again = train("elm", "synthetic-2", start=tmp_path / "start.onnx")
    assert error(model) < 1e-4 and error(again) < 1e-4
    assert len(again.history) < len(model.history)


@pytest.mark.parametrize(
    ("system", "start", "message"),
    [
        ("pendulum", "0", "a mode grows"),
        ("synthetic-1", "-0.3*x1", "simulated starts do not reach"),
        ("bilinear", "0*x", "simulated starts do not reach"),
        ("synthetic-2", "-2*x1", "one for each"),
        ("pendulum", "absent.onnx", "absent.onnx"),
    ],
)
def test_a_bad_start_is_refused(system, start, message):
    with pytest.raises(InputError, match=message):
        train("elm", system, start=start)


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ([("+ u - 5", "+ tanh(u - 5)")], "not affine"),
        ([("+ u - 5", "+ u - 4")], "does not rest"),
        ([('q = "', 'q = "1 + ')], "zero at the equilibrium"),
        ([("+ 2*(x", "- 9*(x")], "negative at x = "),
        ([("cost =", "# cost =")], r"Add \[cost\]"),
        ([("+ u - 5", "+ (x - 3)*(u - 5)"), ("training", "# training")], "nothing to start from"),
    ],
)
def test_an_ill_posed_problem_is_refused(edits, message):
    with pytest.raises(InputError, match=message):
        train("elm", changed(*edits))


@pytest.mark.parametrize("method", ["elm", "sga"])
def test_an_lqr_that_barely_holds_the_domain_is_made_firmer(method):
    """Under LQR, u = -x, the plant rests on the domain's faces."""
    text = load_system("synthetic-3").text
    assert error(train(method, parse_system(text[: text.index("[training]")], "bare.toml"))) < 1e-4


def test_divergence_is_an_error():
    with pytest.raises(InputError, match="diverged"):
        train("elm", "cartpole", width=8)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("elm", {"width": 10**7}, r"needs about \S+ GB"),
        ("pinn", {"width": 10**4, "depth": 3}, r"needs about \S+ GB"),
        ("sga", {"order": 10**4}, r"needs about \S+ GB"),
        ("elm", {"width": 0}, "`width` is 0"),
        ("elm", {"spread": float("nan")}, "`spread` is nan"),
        ("elm", {"seed": -1}, "`seed` is -1"),
        ("elm", {"order": 4}, "no setting `order`"),
        ("sga", {"order": 1}, "at least 2"),
        ("pinn", {"device": "abacus"}, "device abacus"),
        ("ppo", {}, "one of elm, pinn, sga"),
    ],
)
def test_bad_settings_are_refused(method, options, message):
    with pytest.raises(InputError, match=message):
        train(method, "pendulum", **options)


def test_without_torch_pinn_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "certify.training.pinn", raising=False)
    with pytest.raises(InputError, match=r"\.\[torch\]"):
        train("pinn", "pendulum")

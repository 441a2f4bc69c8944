"""Torch modules: read directly, and through the files that each of its exporters writes."""

import numpy as np
import pytest
from onnx_models import functions

import adapters
from solvers.errors import InputError
from solvers.evaluate import evaluate

torch = pytest.importorskip("torch")
nn = torch.nn
pytestmark = pytest.mark.filterwarnings("ignore")
POINTS = np.random.default_rng(1).uniform(-1, 1, (5, 3)).astype(np.float32)
ACTIVATIONS = (
    "Tanh Sigmoid Softplus ReLU ReLU6 LeakyReLU PReLU ELU SELU CELU SiLU GELU Mish Hardtanh Hardsigmoid Hardswish "
    "Softsign Tanhshrink LogSigmoid Softshrink Dropout"
)


class Formula(nn.Module):
    def __init__(self, formula):
        super().__init__()
        self.formula, self.matrix, self.layer = formula, nn.Parameter(torch.randn(3, 3)), nn.Linear(3, 3)

    def forward(self, x):
        return self.formula(self, x)


class Together(nn.Module):
    def __init__(self, parts):
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def forward(self, x):
        return torch.cat([part(x).reshape(x.shape[0], -1) for part in self.parts], dim=1)


def assigned(net, x):
    y = torch.zeros_like(x)
    y[:, 0] = x[:, 1].sin()
    y[:, 1:] = net.layer(x)[:, :2]
    y[:, 2] += x[:, 0]
    return y


def triangular(net, x):
    factor = torch.tril(net.matrix)
    return ((x @ (factor @ factor.T + 0.1 * torch.eye(3))) * x).sum(-1)


def batch_norm():
    layer = nn.BatchNorm1d(3)
    layer(torch.randn(8, 3) * 3 + 1)
    return layer


def activations():
    layers = [getattr(nn, name)() for name in ACTIVATIONS.split()]
    layers += [nn.GELU("tanh"), nn.Softplus(beta=3), nn.ELU(0.4), nn.Softmax(1)]
    return [nn.Sequential(nn.Linear(3, 4), layer) for layer in layers]


def layers():
    convolution = nn.Sequential(nn.Unflatten(1, (3, 1)), nn.Conv1d(3, 4, 1), nn.BatchNorm1d(4), nn.Flatten())
    normed = nn.utils.parametrizations.weight_norm(nn.Linear(3, 4))
    return [batch_norm(), nn.LayerNorm(3), nn.GroupNorm(1, 3), convolution, normed]


def formulas():
    return [
        Formula(formula)
        for formula in (
            assigned,
            triangular,
            lambda net, x: torch.einsum("bi,ij,bj->b", x, net.matrix, x),
            lambda net, x: torch.bmm(x.unsqueeze(1), net.layer(x).unsqueeze(2)),
            lambda net, x: x.norm(dim=1) ** 2 + x.norm(p=1, dim=1) + x.abs().amax(1),
            lambda net, x: torch.stack([a * b for a, b in zip(x.unbind(1), x.flip(1).unbind(1), strict=True)], 1),
            lambda net, x: torch.cat([x[:, [2, 0]], x[..., ::2], x.roll(1, 1), x.split([1, 2], 1)[1]], 1),
            lambda net, x: (net.layer(x) - net.layer(torch.zeros_like(x))).pow(2).mean(1, keepdim=True).squeeze(1),
            lambda net, x: x.clamp(min=-0.2) + torch.minimum(x, net.matrix[0]) + torch.where(x > 0, x, 0.1 * x),
            lambda net, x: nn.functional.normalize(x).repeat(1, 2).cumsum(1) + x.var(1, keepdim=True),
            lambda net, x: torch.log1p(x * x) + torch.rsqrt(x + 2) + x.max(1, keepdim=True).values,
        )
    ]


def assert_same(read, module):
    expected = module.eval()(torch.from_numpy(POINTS).to(next(module.parameters()).dtype)).detach().numpy()
    assert evaluate(read.graph, POINTS) == pytest.approx(expected.reshape(len(POINTS), -1), abs=2e-5)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("family", [activations, layers, formulas])
@pytest.mark.parametrize(("dynamo", "rows"), [(False, 1), (False, 4), (True, 2)])
def test_exported_files(tmp_path, family, dynamo, rows):
    if dynamo:
        pytest.importorskip("onnxscript")
    module = Together(family()).eval()
    torch.onnx.export(module, (torch.zeros(rows, 3),), tmp_path / "net.onnx", dynamo=dynamo, verbose=False)
    assert_same(adapters.load(tmp_path / "net.onnx"), module)


@pytest.mark.parametrize("family", [activations, layers, formulas])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_modules(family, dtype):
    module = Together(family()).to(dtype)
    read = adapters.load(module, inputs=3)
    assert all(layer.training for layer in module.modules())
    assert_same(read, module)


def test_softplus_from_the_new_exporter_is_continuous(tmp_path):
    pytest.importorskip("onnxscript")
    module = nn.Sequential(nn.Linear(3, 8), nn.Softplus(), nn.Linear(8, 4), nn.Softplus(beta=2), nn.Linear(4, 1))
    torch.onnx.export(module.eval(), (torch.zeros(1, 3),), tmp_path / "net.onnx", dynamo=True, verbose=False)
    assert "step" not in functions(adapters.load(tmp_path / "net.onnx").graph)


def test_one_output_of_several():
    graph = adapters.load(Formula(lambda net, x: (x.sin(), x.cos())), "output_1").graph
    assert evaluate(graph, POINTS) == pytest.approx(np.cos(POINTS))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (lambda net, x: x if x.abs().max() < 100 else -x, "Python value"),
        (lambda net, x: net.layer(x[:, :2]), r"shape \[1, 3\]"),
        (lambda net, x: x + torch.randn_like(x), "RandomNormalLike"),
        (lambda net, x: 2 * x if torch.jit.is_tracing() else x, "torch gives"),
    ],
)
def test_bad_modules(formula, words):
    with pytest.raises(InputError, match=f"Formula.*{words}"):
        adapters.load(Formula(formula), inputs=3)


def masked(net, x):
    y = 2 * x
    y[y > 0.5] = 0.5
    y[y < 0] = y[y < 0] * 0.1
    return y


def test_a_masked_assignment_from_a_part_of_the_picked_values_is_refused(tmp_path):
    def formula(net, x):
        y = 2 * x
        y[x > 0] = x[x > 0][:1]
        return y

    torch.onnx.export(Formula(formula).eval(), (torch.ones(1, 3),), tmp_path / "net.onnx", dynamo=False)
    with pytest.raises(InputError, match="NonZero"):
        adapters.load(tmp_path / "net.onnx")


@pytest.mark.parametrize("dynamo", [False, True])
def test_masks_angles_and_choices(tmp_path, dynamo):
    if dynamo:
        pytest.importorskip("onnxscript")

    def formula(net, x):
        torques = torch.tensor([[1.0], [-2.0], [5.0]])[x.argmax(1)]
        angle = torch.atan2(x[:, :1], x[:, 1:2])
        return torch.cat([masked(net, x), torques, angle, torch.nan_to_num(x) % 0.7, x.sort(1)[0]], 1)

    module = Formula(formula).eval()
    torch.onnx.export(module, (torch.ones(1, 3),), tmp_path / "net.onnx", dynamo=dynamo, verbose=False)
    read = adapters.load(tmp_path / "net.onnx")
    assert_same(read, module)
    assert evaluate(read.graph, [0.5, 0, 0.1])[0, 4] == pytest.approx(np.pi / 2)  # where y / x has its pole


@pytest.mark.parametrize("shape", [(1, 2), (4, 2), (2,), "free"])
@pytest.mark.parametrize("unwrapped", [False, True])
def test_what_torch_export_gives(shape, unwrapped):
    net = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2))
    options = {"dynamic_shapes": [{0: torch.export.Dim("batch")}]} if shape == "free" else {}
    program = torch.export.export(net, (torch.zeros((4, 2) if options else shape),), **options)
    graph = adapters.load(program.module() if unwrapped else program).graph
    assert evaluate(graph, [0.5, -0.25])[0] == pytest.approx(net(torch.tensor([0.5, -0.25])).tolist(), abs=1e-6)


def test_a_failed_trace_prints_nothing(capfd):
    with pytest.raises(InputError, match="cannot be run and exported"):
        adapters.load(Formula(lambda _, x: torch.special.i0(x)), inputs=2)
    assert capfd.readouterr() == ("", "")


def test_the_smoothed_relu_of_input_convex_networks():
    def clamped(_, x):
        return torch.max(torch.clamp(torch.sign(x) * 5 * x**2, min=0, max=0.05), x - 0.05).sum(1)

    assert "step" not in functions(adapters.load(Formula(clamped), inputs=2, continuous=True).graph)

from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import lowered

import cumulax as cx
from cumulax._config.build import make_method, make_model
from cumulax._config.settings import read_config
from cumulax._tasks.driver.launch import rehearse

pytestmark = pytest.mark.quick

EXAMPLES = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))
RELEASED = sorted((Path(__file__).parents[1] / "release/v0_1_0/configs").glob("*.toml"))
CONFIG = """\
# Débit du Nil
[model]
states = ["x", "v"]
drift = ["v", "-rate * x"]
diffusion = [[0], ["0.5 * x"]]
observation = ["x"]
noise = "noise_sd"
x0 = [1.0, "rate"]

[parameters]
rate = 2.0
noise_sd = { start = 0.1, lower = 0.0 }

[data]
kind = "samples"
observed = ["y"]

[method]
name = "small-noise"
order = 2
"""


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "model.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_config(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CONFIG.encode("utf-8-sig"),
        CONFIG.encode("utf-16"),
        CONFIG.encode("utf-16-be"),
        CONFIG.encode("cp1252"),
        CONFIG.replace("\n", "\r\n"),
        CONFIG.replace("\n", "\r"),
        CONFIG.replace(" = ", "\u00a0= "),
        f"```toml\n{CONFIG}```\n",
        CONFIG.replace("small-noise", "SmallNoise").replace("samples", "Samples"),
        CONFIG.replace("2.0", '"2"').replace("order = 2", "order = 2.0"),
        CONFIG.replace('["y"]', '"y"').replace('["x"]', '"x"'),
    ],
    ids=range(11),
)
def test_a_config_saved_another_way_is_the_same(read, content):
    assert read(content) == read(CONFIG)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("drift", "drfit", "model.drfit is not a known key. Did you mean 'drift'"),
        ("[method]", "[methods]", "Did you mean 'method'"),
        ("lower", "lowr", "parameters.noise_sd.lowr.*Did you mean 'lower'"),
        ("order = 2", "count = 2", "method.count is not a known key"),
        ("small-noise", "trakcing", "Did you mean 'tracking'"),
        ("-rate * x", "-rat * x", r"model.drift\[1\], character 2.*Did you mean 'rate'"),
        ('noise = "noise_sd"', 'noise = "x"', "depends on the state is a law"),
        ('noise = "noise_sd"', "noise = [1, 2]", "one per sensor"),
        ('noise = "noise_sd"', "", "model.noise is missing"),
        ('1.0, "rate"', '1.0, "t"', "parameters and inputs"),
        ('1.0, "rate"', "1.0", "x0 has 1 entries, but 2"),
        ('[[0], ["0.5 * x"]]', "[0, 1]", "single column.*diagonal"),
        ('[[0], ["0.5 * x"]]', "[[0], [1, 2]]", "rows of equal length"),
        ("rate = 2.0", "rate = 2.0\nx = 1", "'x' twice"),
        ("rate = 2.0", "rate = 2.0\nt = 1", "which is the time"),
        ("rate = 2.0", "rate = nan", "finite"),
        ("rate = 2.0", "rate = true", "Give a number"),
        ("rate = 2.0", "rate = 2,5", "not valid TOML.*line 11.*rate = 2,5"),
        ("start = 0.1", "start = 0", "strictly between"),
        ('["y"]', '["y", "z"]', "one column per sensor"),
        ('kind = "samples"', "", "data.kind is missing"),
        ("order = 2", "order = 1.5", "whole number"),
        ("order = 2", 'coordinates = { log = ["w"] }', "not a state"),
        ("[model]", '[model]\npython = "a:b"', "cannot stand beside `python`"),
        ("[method]", "[simulate]\nend = 1\nstep = 0.3\n[method]", "whole number"),
    ],
)
def test_a_mistake_is_named(read, old, new, message):
    with pytest.raises(ValueError, match=f"model.toml.*{message}"):
        read(CONFIG.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("order = 2", "order = 99"),
        ("order = 2", "substeps = 1e12"),
        ("order = 2", "#" * 2_000_000),
        ("order = 2", "a = " + "[" * 100_000 + "]" * 100_000),
        ("order = 2", "a = " + "[" * 60 + "]" * 60),
        ("order = 2", "a." * 400_000 + "a = 1"),
        ("order = 2", "[" + '"a".' * 200_000 + "a]"),
        ("order = 2", "[simulate]\nend = 1\nstep = 1e-300"),
        ("order = 2", "[compare]\npaths = 1e9"),
        ("order = 2", '[compare.reference]\nname = "particles"\ncount = 1e9'),
        ("order = 2", '[compare.reference]\nname="grid"\nbounds=[[0,1],[0,1]]\npoints=1e5'),
        ('["x", "v"]', str([f"x{index}" for index in range(50_000)])),
    ],
    ids=range(12),
)
def test_a_request_past_a_limit_is_refused(read, old, new):
    with pytest.raises(ValueError, match="limit"):
        read(CONFIG.replace(old, new))


def test_the_model_is_what_the_config_says(read):
    extra = 'x0_cov = { diagonal = [1, "rate"] }\neps = 0.1\nt0 = -1\ncoordinates = { log = ["v"] }'
    config = read(CONFIG.replace("[model]", f"[model]\n{extra}"))
    model, x = make_model(config, config.values), jnp.array([3.0, 5.0])
    np.testing.assert_array_equal(model.drift(0.0, x, model.args), [5, -6])
    np.testing.assert_array_equal(model.diffusion(0.0, x, model.args), [[0], [1.5]])
    np.testing.assert_array_equal(model.x0_cov, [[1, 0], [0, 2]])
    np.testing.assert_allclose(lowered(model)[0].prior.mean, [1, np.log(2)])
    assert (model.noise, model.eps, model.t0) == (0.1, 0.1, -1)


def test_a_method_may_have_coordinates_of_its_own(read):
    own = 'coordinates = { forward = ["asinh(x)", "v"], inverse = ["sinh(x)", "v"] }'
    config = read(CONFIG.replace("[model]", '[model]\ncoordinates = "log"') + own)
    np.testing.assert_allclose(
        lowered(make_model(config, config.values))[0].prior.mean, np.log([1, 2])
    )
    model = make_model(config, config.values, config.method)
    np.testing.assert_allclose(lowered(model)[0].prior.mean, [np.arcsinh(1), 2])


def test_new_parameter_values_compile_nothing(read):
    traces = []

    @eqx.filter_jit
    def drift(model):
        traces.append(model)
        return lowered(model)[1].drift(model.x0)

    for rate in (2, 3.5):
        config = read(CONFIG.replace("rate = 2.0", f"rate = {rate}"))
        np.testing.assert_array_equal(drift(make_model(config, config.values)), [rate, -rate])
    assert len(traces) == 1


def test_the_first_releases_configs_are_all_there():
    assert len(RELEASED) == 14


@pytest.mark.parametrize(
    "path", EXAMPLES + RELEASED, ids=lambda path: f"{path.stem}{' of 0.1.0' * (path in RELEASED)}"
)
def test_each_example_builds(path):
    config = read_config(path)
    for method in filter(None, [config.method, config.compare.reference, *config.compare.methods]):
        assert make_method(method)[0].capabilities.rank >= 2
        rehearse(make_model(config, config.values, method), make_method(method)[0], config.inputs)
    model = make_model(config, config.values)
    assert isinstance(model, cx.DiscreteModel if config.model.shocks else cx.Model)
    assert model.states == len(config.model.states)

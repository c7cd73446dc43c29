import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cumulax._common.text import limits
from cumulax._common.text.expression import parse

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * x^2", 19.0),
        ("-x**2", -9.0),
        ("2^-x", 0.125),
        ("x^3^2 / x^8", 3.0),
        ("12 / x / 2 - 1 - 1", 0.0),
        ("(-x)^3", -27.0),
        ("1.5e1 + .5 + 2. * lambda", 19.5),
        ("max(x, lambda) * min(x, lambda) + mod(7, x)", 7.0),
        ("atan2(x, x) / pi + asin(0 * x)", 0.25),
        ("ln(exp(x)) + sqrt(abs(-x * x))", 6.0),
        ("sigmoid(x - 3) + softplus(1000 * x)", 3000.5),
        ("`flow (m3/s)` \u2212\u00a0x", 7.0),
        ("x / 0", np.inf),
    ],
)
def test_values(text, expected, xp):
    values = {"x": 3.0, "lambda": 2.0, "flow (m3/s)": 10.0}
    values = {name: xp.asarray(value) for name, value in values.items()}
    assert parse(text, "here")(values, xp) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["x^2", "x**2.0", "pow(x, 1 + 1)"])
def test_whole_powers_stay_polynomials(text):
    expression = parse(text, "here")

    def function(x):
        return expression({"x": x}, jnp)

    assert "integer_pow" in str(jax.make_jaxpr(function)(1.0))
    assert jax.grad(jax.grad(jax.grad(function)))(0.0) == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 x", r"character 3: found 'x'.*products with `\*`"),
        ("(x + 1", "character 7: found the end"),
        ("x +* 2", "character 4"),
        ("", "found the end"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("max(x)", "takes 2"),
        ("0,5 * x", "found ','"),
        ("x.real", "found '.'"),
        ("x[0]", r"found '\['"),
        ("__import__('os')", "unknown function"),
        ("9^9^9^9", "constant is inf"),
        ("x + 1 / 0", "character 5: this constant is inf"),
        ("(" * 60 + "x" + ")" * 60, "deeper than the limit"),
        ("-" * 5000 + "x", "deeper than the limit"),
        ("x^" * 2000 + "x", "deeper than the limit"),
        ("x+" * limits.EXPRESSION_CHARACTERS + "x", "limit is 10,000"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_shown_with_their_place(text, message):
    with pytest.raises(ValueError, match=f"model.drift.*{message}"):
        parse(text, "model.drift")


def test_an_unknown_name_gets_a_pointer_and_the_nearest_name():
    with pytest.raises(ValueError, match="Did you mean 'level'") as caught:
        parse("2 * levle", "here").check_names(["rate", "level"])
    assert str(caught.value).endswith("    2 * levle\n        ^")


def test_a_superscript_is_not_read_as_a_digit():
    with pytest.raises(ValueError, match="²"):
        parse("10²", "here")


def test_long_and_deep_expressions_within_the_limits_work():
    assert parse("+".join(["x"] * 5000), "here")({"x": 1.0}) == 5000
    depth = limits.NESTING - 1
    assert parse("abs(" * depth + "x" + ")" * depth, "here")({"x": -2.0}) == 2

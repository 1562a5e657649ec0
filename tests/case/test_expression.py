import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from fuzzing import CHARACTERS, examples
from nldiff.case.expression import FUNCTIONS, Expression

X = np.linspace(0.05, 0.95, 10)


def evaluate(text, x=X):
    return Expression(text, ["x"], {"rate": 3.0})({"x": x})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("exp(-((x - 0.5)**2) / 0.01)", np.exp(-((X - 0.5) ** 2) / 0.01)),
        ("-x^2 + 2 * x ^ 3", -(X**2) + 2 * X**3),
        ("1 / 2 + 7 // 2 + 7 % 4 + 2**-1", 7.0),
        ("rate * pi * e", 3 * math.pi * math.e),
        ("  1 +  # a comment\n  x − 2", X - 1),
        ("0.2 < x <= 0.5", (X > 0.2) & (X <= 0.5)),
        ("(x > 0.2) + (x > 0.5) - (x > 0.9)", 1.0 * (X > 0.2) + (X > 0.5) - (X > 0.9)),
        ("x < 0.2 or x > 0.5 and not x > 0.9", (X < 0.2) | ((X > 0.5) & (X <= 0.9))),
        ("(x < 0.2) | (x > 0.5) & ~(x > 0.9)", (X < 0.2) | ((X > 0.5) & (X <= 0.9))),
        ("x if x > 0.5 else -1", np.where(X > 0.5, X, -1)),
        ("where(x > 0.5, log(x - 0.5), 0)", [math.log(x - 0.5) if x > 0.5 else 0 for x in X]),
        ("max(x, 0.3, 1 - x) - min(x, 0.5)", [max(x, 0.3, 1 - x) - min(x, 0.5) for x in X]),
        ("clip(x, 0.2, 0.4) + erf(x)", np.clip(X, 0.2, 0.4) + special.erf(X)),
        ("+".join(["x"] * 500), 500 * X),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_values(text, expected):
    np.testing.assert_allclose(evaluate(text), np.asarray(expected, float), rtol=1e-13)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if hasattr(math, name)])
def test_functions_agree_with_the_math_module(name):
    arguments = [1.25 if name == "acosh" else 0.25, 2.0][: FUNCTIONS[name].arity]
    value = evaluate(f"{name}({', '.join(map(str, arguments))})")
    assert value == pytest.approx(float(getattr(math, name)(*arguments)))


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.__class__",
        "open('file')",
        "(lambda: 1)()",
        "[x for x in x]",
        "x[0]",
        "'a' * 10**10",
        "f'{x}'",
        "(y := 1)",
        "exp(x, out=x)",
        "exp(x, x)",
        "exp(*x)",
        "1 << 10**10",
        "x is x",
        "1j",
        "1; 2",
        "\0",
        "9" * 400,
        "9" * 9000,
        "(" * 4000 + "1" + ")" * 4000,
        "-" * 9000 + "1",
        "1+" * 10**6 + "1",
    ],
    ids=lambda text: repr(text[:20]),
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(ValueError, match=r"\w+ \w+"):
        evaluate(text)


def test_huge_powers_overflow_at_once():
    assert evaluate("9**9**9**9") == math.inf


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rat * x", "did you mean 'rate'"),
        ("X", "did you mean 'x'"),
        ("exq(x)", "did you mean 'exp'"),
        ("x(1 - x)", r"write x \* \(...\)"),
        ("2x", r"write products with \*"),
        ("exp", r"write exp\(...\)"),
        ("x > 0.2 & x < 0.5", "conditions in brackets"),
        ("", "empty"),
    ],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(ValueError, match=message):
        evaluate(text)


TOKENS = [*"x()+-*/%^<>,.&|~ 019e[]'\n#", "**", "==", " if ", " else ", " and ", "not ", "pi"]
TOKENS += [f"{name}(" for name in ("exp", "max", "where", "clip", "erf", "isfinite")]


@examples(600)
@given(
    st.text(CHARACTERS, max_size=30) | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join)
)
def test_random_text_gives_numbers_or_one_line(text):
    try:
        expression = Expression(text, ["x"])
    except ValueError as error:
        message = str(error)
    else:
        assert np.broadcast_to(expression({"x": X}), X.shape).dtype == np.float64
        return
    assert len(message.splitlines()) == 1


FORMULAS = st.recursive(
    st.sampled_from(["x", "2.0", "0.5"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from("+-*"), inner).map(" ".join)
        | st.tuples(st.sampled_from(["", "-", "abs", "sin"]), inner).map("{0[0]}({0[1]})".format)
    ),
    max_leaves=10,
)


@examples(100)
@given(FORMULAS)
def test_random_formulas_mean_what_they_mean_in_python(text):
    assert evaluate(text, 0.3) == pytest.approx(eval(text, {"x": 0.3, "sin": math.sin}))

import copy
import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import nldiff as nd
from fuzzing import CHARACTERS, examples
from nldiff.case.case import Case, read_case
from nldiff.case.table import CaseError

BASE = {
    "grid": {"shape": [7, 5], "spacing": 1.0},
    "operator": {"spatial": {"kind": "box", "radius": 1.5}},
    "initial": {"expression": "sin(x) + y**2 / 9"},
    "time": {"end": 1},
}
GRID = nd.Grid((7, 5), spacing=1.0)
X, Y = GRID.coords
U = np.sin(X) + Y**2 / 9
CROSS = [[0, 1, 0], [2, 0, 2], [0, 1, 0]]


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


def text_with(changes):
    """BASE with the values at some dotted keys replaced; None removes a key."""
    data = copy.deepcopy(BASE)
    for path, value in changes.items():
        *parents, key = path.split(".")
        table = data
        for parent in parents:
            table = table.setdefault(parent, {})
        table[key] = copy.deepcopy(value)
        if value is None:
            del table[key]
    return "".join(f"{key} = {toml(value)}\n" for key, value in data.items())


def case_with(changes, folder=Path("no-such-folder")):
    return Case(text_with(changes), folder)


def use(case):
    u, reaction = case.initial(), case.reaction()
    case.operator()(u)
    if reaction is not None:
        reaction(0.0, case.grid.coords, u)


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("spatial", {"kind": "gaussian", "sigma": 1, "truncate": 2}, nd.Gaussian(1, 2)),
        ("spatial", {"kind": "ball", "radius": 2}, nd.Ball(2)),
        ("spatial", {"kind": "stencil", "weights": CROSS}, nd.Stencil(CROSS)),
        (
            "spatial",
            {"kind": "radial", "func": "exp(-r)", "radius": 2},
            nd.Radial(lambda r: np.exp(-r), 2),
        ),
        (
            "spatial",
            {"kind": "pairwise", "func": "(x1 + x2) * y1 * y2 / (1 + r)", "radius": 2},
            nd.Pairwise(
                lambda a, b: (a[0] + b[0]) * a[1] * b[1] / (1 + np.hypot(a[0] - b[0], a[1] - b[1])),
                2,
            ),
        ),
        ("range", {"kind": "p-laplacian", "p": 3}, nd.PLaplacian(3)),
        ("range_kernel", {"kind": "gaussian-range", "sigma": 0.5}, nd.GaussianRange(0.5)),
        ("range", {"kind": "range-function", "func": "tanh(s)"}, nd.RangeFunction(np.tanh)),
        ("scheme", "ptw", nd.Ptw()),
        ("scheme", {"kind": "rr", "levels": 9, "span": [0, 2]}, nd.RR(9, span=(0, 2))),
        (
            "scheme",
            {"kind": "fft", "levels": 5, "interpolate": False},
            nd.FFT(5, interpolate=False),
        ),
        ("scheme", {"kind": "low-rank", "tol": 0.01}, nd.LowRank(0.01)),
        ("boundary", "periodic", "periodic"),
        ("boundary", {"kind": "dirichlet", "value": -2}, nd.Dirichlet(-2)),
        (
            "boundary",
            ["periodic", {"kind": "dirichlet", "value": "t * x - y"}],
            ("periodic", nd.Dirichlet(lambda t, x: t * x[0] - x[1])),
        ),
        ("mask", {"expression": "x + y > 3"}, X + Y > 3),
        ("rate", 2.5, 2.5),
    ],
)
def test_the_operator_is_that_of_python(key, value, expected):
    case = case_with({f"operator.{key}": value})
    name = "range_kernel" if key == "range" else key
    reference = nd.Operator(GRID, **{"spatial": nd.Box(1.5), name: expected})
    op = case.operator()
    assert type(op.scheme) is type(reference.scheme)
    np.testing.assert_allclose(op(case.initial(), 0.7), reference(U, 0.7), atol=1e-12)


def test_steppers():
    assert case_with({}).stepper == nd.Adaptive()
    euler = {"kind": "euler", "dt": 0.1, "reaction_time": "end"}
    assert case_with({"time.stepper": euler}).stepper == nd.Euler(0.1, reaction_time="end")
    adaptive = {"kind": "adaptive", "rtol": 1e-6, "atol": 1e-9}
    assert case_with({"time.stepper": adaptive}).stepper == nd.Adaptive(1e-6, 1e-9)


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        ({"end": 3, "save_every": 0.1}, [k / 10 for k in range(31)]),
        ({"end": 1, "save_every": 1 / 3}, [0, 1 / 3, 2 / 3, 1]),
        ({"end": 1, "save_every": 0.4}, [0, 0.4, 0.8, 1]),
        ({"end": 1, "save_every": 5}, [0, 1]),
        ({"end": 1, "save_at": [0.5, 0.25, 0.5]}, [0, 0.25, 0.5, 1]),
        ({"end": 0, "save_every": 1}, [0]),
    ],
)
def test_saved_times(time, expected):
    assert case_with({"time": time}).times.tolist() == expected


def test_files_give_the_shape_the_mask_and_a_habitat(tmp_path):
    habitat = np.where(X > 2, U, np.nan)
    np.save(tmp_path / "habitat.npy", habitat)
    np.savetxt(tmp_path / "u0.csv", U + 1, delimiter=",")
    np.savetxt(tmp_path / "weights.txt", CROSS)
    changes = {
        "grid.shape": None,
        "parameters.growth": 2,
        "fields.habitat": {"file": "habitat.npy"},
        "initial": {"file": "u0.csv", "dtype": "float32"},
        "operator.mask": {"file": "habitat.npy"},
        "operator.spatial": {"kind": "stencil", "weights": {"file": "weights.txt"}},
        "reaction.expression": "growth * habitat * u + t",
    }
    (tmp_path / "case.toml").write_text(text_with(changes))
    case = read_case(tmp_path / "case.toml")
    assert case.grid == GRID
    np.testing.assert_array_equal(case.initial(), (U + 1).astype(np.float32), strict=True)
    np.testing.assert_array_equal(case.species[0].mask(slice(None)), ~np.isnan(habitat))
    np.testing.assert_array_equal(case.operator().spatial.weights(GRID), CROSS)
    np.testing.assert_array_equal(case.reaction()(0.5, GRID.coords, U), 2 * habitat * U + 0.5)


def test_a_picture_as_a_map_has_its_top_at_high_y(tmp_path):
    pixels = np.zeros((5, 7, 3), np.uint8)
    pixels[0, 1, 1] = 200
    Image.fromarray(pixels).save(tmp_path / "map.png")
    initial = {"file": "map.png", "as_map": True, "channel": "green"}
    u = case_with({"initial": initial}, tmp_path).initial()
    assert u[1, 4] == u.sum() == 200


def test_a_nonlocal_reaction_sums_over_the_domain():
    changes = {
        "operator.boundary": ["periodic", {"kind": "dirichlet", "value": 9}],
        "operator.mask": {"expression": "x + y > 3"},
        "reaction.kernels.K": {"kind": "stencil", "weights": CROSS},
        "reaction.expression": "K(u**2 + 1) / K(1)",
    }
    inside = X + Y > 3

    def total(v):
        v = np.pad(v * inside, [(0, 0), (1, 1)])
        return (np.roll(v, 1, 0) + np.roll(v, -1, 0))[:, 1:-1] + 2 * (v[:, 2:] + v[:, :-2])

    reaction = case_with(changes).reaction()
    found = reaction(0.0, GRID.coords, np.where(inside, U, np.nan))
    np.testing.assert_allclose(found[inside], total(U**2 + 1)[inside] / total(1)[inside])


def test_a_nonlocal_reaction_can_see_moving_values_outside():
    reaction = {
        "expression": "K(u)",
        "kernels": {"K": {"kind": "box", "radius": 2}},
        "boundary": {"kind": "dirichlet", "value": "t"},
    }
    found = case_with({"reaction": reaction}).reaction()(3.0, GRID.coords, np.full((7, 5), 3.0))
    np.testing.assert_allclose(found, 3)


def test_rows_are_parts_of_the_whole(tmp_path):
    np.save(tmp_path / "a.npy", U)
    changes = {
        "fields": {"a": {"file": "a.npy"}, "n": {"seed": 4}, "b": {"expression": "a + n * x"}},
        "initial.expression": "b * y",
        "operator.mask": {"expression": "n > 0.3"},
        "reaction.expression": "u * b - x",
    }
    case, rows = case_with(changes, tmp_path), slice(2, 6)
    noise = np.random.default_rng(4).random(GRID.shape)
    b = U + noise * X
    np.testing.assert_array_equal(case.initial(rows), (b * Y)[rows])
    np.testing.assert_array_equal(case.species[0].mask(rows), noise[rows] > 0.3)
    np.testing.assert_array_equal(case.reaction(rows)(0.0, (), U[rows]), (U * b - X)[rows])


def test_fields_that_build_on_each_other_are_computed_once():
    fields = {"f0": {"expression": 1}, "f1": {"expression": 1}}
    fields |= {f"f{n}": {"expression": f"f{n - 1} + f{n - 2}"} for n in range(2, 70)}
    u = case_with({"fields": fields, "initial.expression": "f69"}).initial()
    assert u[0, 0] == 190392490709135


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
    ],
)
def test_files_as_editors_save_them(tmp_path, encode):
    text = "# Río\n" + text_with({})
    (tmp_path / "case.toml").write_bytes(encode(text))
    assert read_case(tmp_path / "case.toml").text == text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reactoin.expression": "u"}, "unknown key 'reactoin'; did you mean 'reaction'"),
        ({"time.save_evry": 1}, "'time.save_evry'; did you mean 'save_every'"),
        ({"operator.spatial.raduis": 1}, "'operator.spatial.raduis'; did you mean 'radius'"),
        ({"operator.scheme": "LowRank"}, "did you mean 'low-rank'"),
        ({"operator.spatial": "gaussian"}, "operator.spatial needs sigma"),
        ({"operator.spatial.radius": -1}, "operator.spatial: radius .* -1"),
        ({"operator.boundary": ["periodic"]}, "1 entries for 2 axes"),
        ({"operator.rate": "fast"}, "operator: rate must be a number"),
        ({"operator.mask": "x > 1"}, "operator.mask must be a table"),
        ({"operator.mask": {"expression": "x < 0"}}, "0 in every cell"),
        ({"operator.range": {"kind": "range-function", "func": "s**2"}}, "odd"),
        ({"grid.shape": None}, "grid.shape is missing"),
        ({"grid.shape": [10**6] * 3}, "needs about .* but the limit is"),
        ({"time": None}, r"\[time\] is missing"),
        ({"time.end": math.nan}, "time: end must be finite"),
        ({"time.save_every": 1e-12}, r"1e\+12 frames, but the limit"),
        ({"time.save_at": [2]}, "save_at holds 2"),
        ({"initial.expression": "z"}, "initial.expression: the name 'z' is not known"),
        ({"initial.expression": "1 / (x - 2.5)"}, r"inf at index \(2, 0\)"),
        ({"initial.file": "u.csv"}, "both expression and file"),
        ({"initial": {"file": "u.csv"}}, "initial.file: no-such-folder/u.csv: No such file"),
        ({"parameters.x": 1}, "the name x is taken"),
        (
            {"parameters.r": 1, "operator.spatial": {"kind": "radial", "func": "r", "radius": 2}},
            "rename the parameter r",
        ),
    ],
)
def test_mistakes_name_their_place(changes, message):
    with pytest.raises(ValueError, match=message):
        use(case_with(changes))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[time]\nend = 1,5\n", "line 2.*'end = 1,5'"),
        ("a = “b”", "straight quotes"),
        ("a =\xa01", "no-break space"),
        ('file = "C:\\Users\\u.csv"', "write paths with /"),
        ("a = " + "[" * 10**4, "nested too deeply"),
        ("a." * 10**5 + "a = 1", "dotted parts"),
    ],
    ids=range(6),
)
def test_broken_toml(text, message):
    with pytest.raises(CaseError, match=message):
        Case(text, Path())


def check_result_or_clear_error(text):
    try:
        use(Case(text, Path("no-such-folder")))
    except ValueError as error:
        assert isinstance(error, CaseError | nd.MemoryLimitError), error  # noqa: PT017


RICH = {
    "parameters.a": 2,
    "fields.n": {"seed": 1},
    "operator.range": {"kind": "p-laplacian", "p": 3},
    "operator.scheme": {"kind": "rr", "levels": 9},
    "operator.boundary": {"kind": "dirichlet", "value": "t"},
    "operator.mask": {"expression": "x > 1"},
    "reaction": {"expression": "a * K(u) + n", "kernels": {"K": {"kind": "ball", "radius": 2}}},
    "time.stepper": {"kind": "euler", "dt": 0.1},
}
KEYS = """grid grid.shape grid.origin parameters parameters.a fields fields.n fields.n.seed
    fields.n.file operator.spatial operator.spatial.kind operator.spatial.radius operator.range.p
    operator.scheme operator.scheme.levels operator.scheme.span operator.boundary operator.rate
    operator.boundary.value operator.mask operator.threads operator.shortcuts initial initial.dtype
    initial.expression initial.as_map reaction reaction.expression reaction.kernels time.end
    reaction.kernels.K reaction.boundary time.save_at time.save_every time.stepper.dt"""
VALUES = st.recursive(
    st.sampled_from([0, 1, 3, -1, 0.5, 1e300, math.nan, 10**30, True, "x", "u", "box", "periodic"])
    | st.text(CHARACTERS, max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["kind", "file", "expression", "a"]), inner, max_size=2)
    ),
    max_leaves=4,
)


@pytest.mark.filterwarnings("ignore")
@examples(300)
@given(st.sampled_from(KEYS.split()), VALUES)
def test_any_value_at_any_key(key, value):
    check_result_or_clear_error(text_with({**RICH, key: value}))


@pytest.mark.filterwarnings("ignore")
@examples(200)
@given(st.integers(0, len(text_with(RICH))), st.integers(0, 8), st.text(CHARACTERS, max_size=3))
def test_random_text_anywhere(start, length, insertion):
    text = text_with(RICH)
    check_result_or_clear_error(text[:start] + insertion + text[start + length :])


MANUAL = (Path(__file__).parents[2] / "docs" / "case-files.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("index", range(MANUAL.count("```toml")))
def test_the_cases_in_the_manual_run(index, tmp_path):
    Image.fromarray(np.arange(240, dtype=np.uint8).reshape(12, 20)).save(tmp_path / "habitat.png")
    case = Case(MANUAL.split("```toml")[index + 1].split("```")[0], tmp_path)
    u0, reaction = case.initial(), case.reaction()
    solution = nd.solve(case.operator(), u0, case.t_end, reaction=reaction, stepper=case.stepper)
    for field in solution.values() if case.names else [solution]:
        assert np.abs(field.u - field.frames[0]).max() > 0.01

"""Case files with species, with no operator, or with operators in the reaction."""

from pathlib import Path

import numpy as np
import pytest

import nldiff as nd
from nldiff._support.introspection import reads_first_argument
from nldiff.case.case import Case
from nldiff.case.table import CaseError
from nldiff.cli import main

CASE = """
[grid]
shape = [12, 8]
spacing = 0.5

[parameters]
rain = 1.2

[species.plants]
operator = [
  { spatial = { kind = "exponential", scale = 0.3 }, boundary = "periodic" },
  { spatial = "laplacian", rate = 0.1, boundary = "periodic", mask.expression = "x < 4" },
]
initial = { expression = "2 + cos(x + y)" }
reaction.expression = "plants * (K(water) - K(plants)) + seeds"
reaction.kernels.K = { kind = "ball", radius = 1 }

[species.water]
operator = { spatial = "laplacian", boundary = "periodic", mask = { expression = "x > 2" } }
initial = { seed = 1 }

[species.seeds]
initial = { expression = 0 }
reaction = { expression = "rain * S(plants) - seeds", kernels.S = { kind = "box", radius = 1 } }

[time]
end = 2
save_every = 0.5
"""
GRID = nd.Grid((12, 8), spacing=0.5)
X = GRID.sample(lambda x: x[0])
RUN = ["run", "case.toml", "-o", "out.nc"]
CAHN_HILLIARD = """
grid = { shape = [12, 8], spacing = 0.5 }
initial = { seed = 2 }
time = { end = 0.1 }

[reaction]
expression = "L(u**3 - u - N(u))"
boundary = "periodic"
operators.L = { spatial = "laplacian" }
operators.N = [
  { spatial = { kind = "gaussian", sigma = 0.5 }, rate = 2 },
  { spatial = "laplacian", boundary = "neumann" },
]
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, *flags):
        Path("case.toml").write_text(text)
        return main([*RUN, *flags])

    return run


def test_the_command_gives_what_python_does(run, capsys):
    assert run(CASE, "--plot", "out.png") == 0
    found = nd.load("out.nc")
    land = {"boundary": "periodic", "mask": X < 4}
    ops = {
        "plants": nd.Operator(GRID, nd.Exponential(0.3), **land)
        + nd.Operator(GRID, nd.Laplacian(), rate=0.1, **land),
        "water": nd.Operator(GRID, nd.Laplacian(), boundary="periodic", mask=X > 2),
        "seeds": GRID,
    }
    near, rain = (nd.Convolution(GRID, k, boundary="periodic") for k in (nd.Ball(1), nd.Box(1)))

    def reaction(t, x, u):
        plants, water, seeds = u.values()
        growth = plants * (near(water) - near(plants)) + seeds
        return {"plants": growth, "water": 0, "seeds": 1.2 * rain(plants) - seeds}

    u0 = {
        "plants": lambda x: 2 + np.cos(x[0] + x[1]),
        "water": found.frames["water"][0],
        "seeds": 0,
    }
    expected = nd.solve(ops, u0, 2, reaction=reaction, save_at=found.times)
    assert list(found) == list(ops)
    for name, one in expected.items():
        np.testing.assert_allclose(found[name].frames, one.frames, atol=1e-10)
        np.testing.assert_array_equal(found[name].mask, one.mask)
    out = capsys.readouterr().out
    assert f"by {expected.stats.method}\n" in out
    assert f"with mass {expected['water'].u[X > 2].sum() / 4:.6g}\nseeds runs from" in out
    assert Path("out.png").exists()


def test_a_kernel_on_its_own_species_sums_over_that_domain():
    text = CASE.replace("plants * (K(water) - K(plants)) + seeds", "K(1 + 0 * plants)")
    case = Case(text, Path())
    expected = nd.Convolution(GRID, nd.Ball(1), boundary="periodic", mask=X < 4)(1 + 0 * X)
    np.testing.assert_allclose(case.reaction()(0, (), case.initial())["plants"], expected)


@pytest.mark.parametrize(
    "text",
    [
        CASE,
        CASE.replace("seed = 1", 'seed = 1, dtype = "float32"'),
        CASE.replace(
            "end = 2\nsave_every = 0.5", 'end = 4\nsave_every = 1\nstepper = "generations"'
        )
        .replace('"laplacian", boundary', '"laplacian", rate = 0.05, boundary')
        .replace("rate = 0.1", "rate = 0"),
        CASE
        + "".join(
            f'[species.s{k}]\ninitial.seed = {k}\nreaction.expression = "sin(t + s{k}) / 7e5"\n'
            for k in range(12)
        ),
    ],
    ids=["adaptive", "float32", "generations", "many"],
)
def test_a_resumed_run_has_the_same_bits(run, text):
    assert run(text) == 0
    whole = nd.load("out.nc")
    with open("out.nc", "r+b") as file:
        file.seek(4)
        file.write((2).to_bytes(4, "big"))
    assert len(nd.load("out.nc").times) == 2
    assert run(text.replace('"laplacian",', '"laplacian", threads = 1,'), "--resume") == 0
    again = nd.load("out.nc")
    assert again.stats.steps == whole.stats.steps
    for name, frames in whole.frames.items():
        assert frames.dtype == ("f4" if "float32" in text else "f8")
        np.testing.assert_array_equal(again.frames[name], frames, strict=True)


def test_changed_or_reordered_species_are_not_resumed(run, capsys):
    assert run(CASE) == 0
    water = CASE[CASE.index("[species.water]") : CASE.index("[species.seeds]")]
    assert run(CASE.replace(water, "") + water, "--resume") == 1
    assert "changed in the order of the species" in capsys.readouterr().err
    assert run(CASE.replace("seed = 1", "seed = 2"), "--resume") == 1
    assert "changed in species.water.initial.seed" in capsys.readouterr().err


def test_a_case_starts_from_a_species_of_a_result(run):
    assert run(CASE) == 0
    text = 'initial = { file = "out.nc", species = "seeds" }\nreaction.expression = 1\ntime.end = 1'
    np.testing.assert_array_equal(Case(text, Path()).initial(), nd.load("out.nc")["seeds"].u)
    with pytest.raises(CaseError, match=r"initial.file: .* the species plants, water, seeds"):
        Case(text.replace(', species = "seeds"', ""), Path())


def test_an_equation_that_is_all_reaction_calls_operators(run):
    case = Case(CAHN_HILLIARD, Path())
    assert case.operator() == GRID
    u = case.initial()
    spread = nd.Operator(GRID, nd.Gaussian(0.5), rate=2, boundary="periodic")
    potential = u**3 - u - spread(u) - nd.Operator(GRID, nd.Laplacian())(u)
    expected = nd.Operator(GRID, nd.Laplacian(), boundary="periodic")(potential)
    np.testing.assert_allclose(case.reaction()(0.0, GRID.coords, u), expected, atol=1e-10)
    assert run(CAHN_HILLIARD) == 0
    end = nd.load("out.nc").u
    assert end.sum() == pytest.approx(u.sum(), rel=1e-10)
    assert end.std() < u.std() / 2


@pytest.mark.parametrize(
    ("text", "timed"),
    [
        (CASE, False),
        (CASE.replace("rain * S", "t * S"), True),
        (CAHN_HILLIARD, False),
        (CAHN_HILLIARD.replace('"neumann"', '{ kind = "dirichlet", value = "t" }'), True),
    ],
    ids=range(4),
)
def test_only_a_reaction_with_time_is_probed_for_switches(text, timed):
    assert reads_first_argument(Case(text, Path()).reaction()) == timed


@pytest.mark.parametrize(("stepper", "kept"), [("adaptive", 0), ("generations", 1)])
def test_a_species_without_a_reaction_is_left_as_it_is(stepper, kept):
    case = Case(CASE.replace("save_every = 0.5", f'stepper = "{stepper}"'), Path())
    u = case.initial()
    np.testing.assert_array_equal(case.reaction()(0.0, (), u)["water"], kept * u["water"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("K(water)", "K(watr)", "species.plants.reaction.expression: .* did you mean 'water'"),
        ("K(water)", "K(u)", "'u' is not known here; choose from plants, water, seeds"),
        ("initial = { seed = 1 }", "", r"\[species.water.initial\] is missing"),
        ("initial = { seed", "intial = { seed", "'species.water.intial'; did you mean 'initial'"),
        ("seed = 1", 'expression = "log(x - 3)"', "of water is nan .* species.water.operator.mask"),
        ("seed = 1", 'file = "small.npy"', r"species.water.initial.file: .* has shape \(3,\)"),
        ("x > 2", "x > 20", "species.water.operator: the mask is 0 in every cell"),
        ("rate = 0.1", "rate = -1", r"species.plants.operator\[2\]: rate"),
        ("species.water", "species.rain", "species.rain: the name rain is taken"),
        ("species.water", "species.x", "species.x: the name x is taken"),
        ("species.water", 'species."sea lice"', "sea lice': use letters"),
        ("kernels.S", "kernels.water", "kernels.water: the name water is taken"),
        ("kernels.S", 'operators.S.spatial = "laplacian", kernels.S', "a kernel has this name"),
        ("species.water", "species", "species.operator lacks a name"),
        ("[species.water]", "[[species.water]]", "species.water must be a table"),
        ("[time]", "[initial]\nseed = 1\n[time]", r"as in \[species.plants.initial\]"),
        ("[time]", '[time]\nstepper = "generations"', "time: save_every has the time 0.5"),
        ("end = 2", 'end = 2.5\nstepper = "generations"', "time: end has the time 2.5"),
        ("initial = { ", 'initial = { dtype = "float16", ', "species.plants.initial: dtype"),
        (
            "[time]",
            '[species.a]\ninitial = { seed = 1, dtype = "float32" }\n'
            '[species.b]\ninitial = { seed = 1, dtype = "float64" }\n[time]',
            "species.b.initial.dtype differs from species.a.initial.dtype",
        ),
        (CASE, "species = {}", r"\[species\] is empty"),
        (CASE, "initial.seed = 1", r"\[operator\] is missing, and so is \[reaction\]"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_name_the_species(old, new, message, tmp_path):
    def use():
        case = Case(CASE.replace(old, new), tmp_path)
        return case.operator(), case.initial(), case.reaction()

    np.save(tmp_path / "small.npy", np.ones(3))
    with pytest.raises(CaseError, match=message):
        use()

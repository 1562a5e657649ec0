import math
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, optimize, special, stats

import nldiff as nd
from nldiff.cli import main
from snippets import run_command


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(name, *flags):
        run_command(f"nldiff example {name} > case.toml")
        run_command(" ".join(["nldiff run case.toml -o out.nc", *flags]))
        assert capsys.readouterr().err == ""
        return nd.load("out.nc")

    return run


def test_the_list_and_the_gallery_have_every_example(capsys):
    assert main(["example"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert names == sorted(path.stem for path in Path(nd.__file__).parent.glob("examples/*.toml"))
    assert "vegetation" in names
    docs = Path(__file__).parents[2] / "docs"
    for name in names:
        assert f"(images/{name}.png)" in (docs / "gallery.md").read_text()
        assert (docs / "images" / f"{name}.png").is_file()


def test_the_p_laplacian_keeps_its_mass_and_flattens(run):
    solution = run("p-laplacian", "--plot", "out.png")
    with Image.open("out.png") as picture:
        assert len(picture.getcolors(10**6)) > 100
    (x, y), density = solution.grid.coords, stats.norm.pdf
    datum = density(x, 0.55, 0.05) * density(y, 0.5, 0.1)
    datum += density(x, 0.45, 0.025) * density(y, 0.5, 0.025)
    np.testing.assert_allclose(solution.frames[0], datum, rtol=1e-9)
    np.testing.assert_allclose(solution.frames.mean(axis=(1, 2)), 2, rtol=1e-4)
    assert (np.diff(solution.frames.max(axis=(1, 2))) < 0).all()


def test_the_fisher_front_has_its_known_speed(run):
    solution = run("fisher-kpp")
    least = optimize.minimize_scalar(lambda k: math.exp(k * k / 2) / k, bounds=(0.1, 5))
    t, position = solution.times[50:], solution.frames[50:].sum(axis=1) * solution.grid.cell_volume
    # A front from compact data lags by 3 / (2k) log t (Bramson).
    speed = np.polyfit(t, position + 1.5 / least.x * np.log(t), 1)[0]
    assert speed == pytest.approx(least.fun, rel=3e-3)


def test_the_island_fills_and_its_shores_stay_thin(run):
    solution = run("habitat")
    land, u = solution.mask, solution.u
    assert ndimage.label(~land)[1] == 4
    assert (u[~land] == 0).all()
    inland = ndimage.distance_transform_edt(land, sampling=solution.grid.spacing)
    quality = 0.6 + 0.02 * solution.grid.coords[1]
    assert (u / quality)[inland > 2].min() > 0.9
    assert (u / quality)[land & (inland < 0.2)].mean() < 0.7
    # Growth now balances dispersal, with nothing coming back from the water.
    distance = np.hypot(*np.mgrid[-12:13, -12:13]) / 6
    kernel = np.exp(-distance / 0.4) * (distance <= 2)
    change = ndimage.convolve(u, kernel / kernel.sum(), mode="constant") - u + u * (quality - u)
    assert np.abs(change[land]).max() < 0.01


def test_competition_picks_the_wavelength_of_linear_theory(run):
    solution = run("competition")
    k = np.linspace(1, 10, 901)
    growth = 0.4 * (np.exp(-((0.1 * k) ** 2) / 2) - 1) - 2 * special.j1(k) / k
    power = np.abs(np.fft.fft2(solution.u - solution.u.mean())) ** 2
    modes = 2 * np.pi * np.fft.fftfreq(128, solution.grid.spacing[0])
    strongest = np.hypot(modes[:, None], modes).ravel()[power.argmax()]
    assert strongest == pytest.approx(k[growth.argmax()], rel=0.1)
    assert solution.u.std() > 0.5


def test_the_ring_loses_its_noise_and_keeps_its_edge(run):
    solution = run("smoothing-3d")
    x, y, z = solution.grid.coords
    errors = solution.frames - (np.hypot(np.hypot(x, y) - 0.7, z) < 0.3)
    assert errors[-1].std() < errors[0].std() / 8
    assert np.abs(errors[-1]).max() < 0.25


def test_the_plants_form_a_pattern_that_balances_the_rain(run):
    plants, water = run("vegetation").u.values()
    assert plants.max() > 4 * plants.min() > 0
    assert np.corrcoef(plants.ravel(), water.ravel())[0, 1] < -0.8
    assert water.mean() + 0.45 * plants.mean() == pytest.approx(1.28, rel=2e-3)


def test_the_wind_carries_the_invasion_and_the_lake_has_a_lee(run):
    solution = run("wind")
    x, y = solution.grid.coords
    early = solution.frames[8]
    centre = [(early * axis).sum() / early.sum() for axis in (x, y)]
    assert centre == pytest.approx([20 + 8 * 0.9, 28 + 8 * 0.2], abs=0.01)
    windward, lee = solution.u[[92, 127], 72]
    assert lee < 0.2 < 0.9 < windward


def test_the_phases_separate_and_coarsen(run):
    frames = run("allen-cahn").frames
    borders = np.count_nonzero(np.diff(frames > 0), axis=(1, 2))
    assert (np.diff(borders) < 0).all()
    assert np.median(np.abs(frames[-1])) == pytest.approx(1, abs=1e-3)


def test_the_small_reserve_lives_on_jumps_from_the_others(run):
    solution = run("fractional-steady")
    grid, u, (x, y) = solution.grid, solution.u, solution.grid.coords

    def exchange(mask):
        kernel = nd.Fractional(0.5)
        return nd.Operator(grid, kernel, rate=0.5, mask=mask, boundary=nd.Dirichlet(0))

    assert np.abs(exchange(solution.mask)(u) + u * (1 - u))[solution.mask].max() < 1e-7
    east = np.hypot(x - 8.4, y - 1.8) < 0.9
    assert u[east].max() > 0.1
    assert not nd.steady(exchange(east), u, reaction=lambda t, x, u: u * (1 - u)).u[east].any()


def test_both_stimuli_leave_a_bump_of_amaris_width(run):
    solution = run("neural-field")
    edges = np.flatnonzero(np.diff(solution.u > 0)) * solution.grid.cell_volume
    assert np.diff(edges)[::2] == pytest.approx([2.28978] * 2, abs=0.05)

import argparse
import csv

import pytest

from nldiff.cli.reproduce import register


def run(*words):
    parser = argparse.ArgumentParser()
    register(parser.add_subparsers())
    arguments = parser.parse_args(["reproduce", *map(str, words)])
    arguments.run(arguments)


def test_the_tables_of_experiment_4_stand_beside_the_published_ones(tmp_path, capsys):
    run(4, "-o", tmp_path)
    with (tmp_path / "tables.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert ",".join(rows[0]) == "table,sigma,n,dt,scheme,levels,published,measured"
    assert len(rows) == 60
    for row in rows:
        measured, published = float(row["measured"]), float(row["published"])
        if row["scheme"] == "FFT":
            assert measured == pytest.approx(published, rel=0.01)
        elif row["scheme"] == "RR":
            assert 0.56 < measured / published < 1.38
        else:
            assert measured == pytest.approx(0.162 * float(row["dt"]), rel=0.01)
    markdown = (tmp_path / "tables.md").read_text()
    assert markdown in capsys.readouterr().out
    assert "| 1.62e-3 (1.11e-3) |" in markdown
    assert "& 1.52e-2 (1.52e-2) &" in (tmp_path / "tables.tex").read_text()


def test_mistakes_are_named_before_any_work(tmp_path):
    with pytest.raises(ValueError, match="at most 5, got 6"):
        run(6, "-o", tmp_path / "out")
    assert not list(tmp_path.iterdir())
    (tmp_path / "out").touch()
    with pytest.raises(ValueError, match="is a file"):
        run("-o", tmp_path / "out")

"""What the commands read, as their options describe it."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pmsym
from pmsym.cli import commands
from pmsym.cli.arguments import READING_OPTIONS, parse
from pmsym.cli.inputs import data_to_fit
from pmsym.readings.catalogue import READINGS
from tests.cli.test_commands import run
from tests.files.samples import A, rows


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted_data(line):
    options = parse(line.split())
    return data_to_fit(
        options, options.files[0], None if options.learned else commands._system(options)
    )


@pytest.mark.parametrize(
    ("line", "order"),
    [
        ("fit b.bin --bits --head 21", "big"),
        ("fit --head 21 --bits b.bin", "big"),
        ("fit --bits little b.bin --head 21", "little"),
        ("fit b.bin --head 21 --bits=little", "little"),
    ],
)
def test_the_first_bits_of_a_file_that_is_too_long_to_read(line, order):
    data = np.random.default_rng(0).integers(256, size=2_000_000, dtype=np.uint8)
    data.tofile("b.bin")
    assert_array_equal(fitted_data(line), np.unpackbits(data, bitorder=order)[:21])


def test_bounds_takes_bits_and_a_head(capsys):
    np.packbits(pmsym.simulate(-1.8, 0.3, 80).symbols).tofile("b.bin")
    report = json.loads(run(capsys, "bounds", "--bits", "b.bin", "--head", 50, "--json")[1])
    lower, upper = map(float, report["admissible"])
    assert report["n"] == 50 and lower <= -1.8 <= upper


@pytest.mark.parametrize("kind", ["--series", "--reading normal", "--map learned"])
def test_a_head_counts_the_peaks(kind):
    heights = 3 + pmsym.simulate(-1.85, 0.3, 60).orbit
    signal = np.outer(heights, np.sin(np.linspace(0, np.pi, 40, endpoint=False)) ** 2)
    np.savetxt("scope.txt", signal.ravel())
    data = fitted_data(f"fit scope.txt {kind} --maxima --head 30")
    assert data.values == pytest.approx(heights[:30], 0.01)


def test_show_takes_codes_and_a_head_and_counts_what_it_skips(capsys):
    body = rows("north,{k},{a}") + "# moved\n" + rows("7,{k},{a}")
    text = f"Survey\nGain,5\n\nsite,step,U\n{body}"
    Path("a.csv").write_text(text.replace(str(A[1]), "-5").replace(str(A[2]), "lost"))
    arguments = "show", "a.csv", "--by", "site", "--missing", "-5,-9", "--missing", "lost"
    status, text, errors = run(capsys, *arguments, "--head", 10)
    assert (status, errors) == (0, "")
    assert "7: 10 values of `U`, by `step` from 0 to 9, 2 missing\nSkipped 3 lines" in text
    assert json.loads(run(capsys, *arguments, "--json")[1])["skipped"] == 3


def test_a_head_of_uneven_times_ends_at_its_own_time(capsys):
    Path("a.csv").write_text("t,U\n" + "".join(f"{k * k},{a}\n" for k, a in enumerate(A)))
    assert "from 0 to 81" in run(capsys, "show", "a.csv", "--head", 10)[1]


def test_patterns_are_expanded(capsys):
    for name in ("b.txt", "a.txt", "c[1].csv", "c1.csv"):
        Path(name).write_text("0110")
    assert parse(["fit", "*.txt", "c[1].csv"]).files == ["a.txt", "b.txt", "c[1].csv"]
    assert parse(["show", "a.*"]).file == "a.txt"
    assert "No file matches *.dat" in run(capsys, "fit", "*.dat")[2]
    assert "takes one file" in run(capsys, "bounds", "*.txt")[2]
    assert "takes one file" in run(capsys, "fit", "*.txt", "--forecast", 2)[2]


def test_the_command_line_offers_every_reading():
    parameters = {name: set(inspect.signature(kind).parameters) for name, kind in READINGS.items()}
    assert {name: set(options) for name, options in READING_OPTIONS.items()} == parameters


def test_a_censored_lognormal(capsys):
    system = "--map logistic --reading censored-lognormal --sd 0.1"
    simulate = f"simulate {system} --theta 3.9 --y0 0.3 -n 50 --seed 1 --out z.txt".split()
    assert "Give --limit" in run(capsys, *simulate)[2]
    assert run(capsys, *simulate, "--limit", 0.3)[0] == 0
    values = fitted_data(f"fit z.txt {system} --limit 0.3").values
    assert (values == 0).any() and values[values > 0].min() >= 0.3

"""Saved files that are damaged, edited, foreign or cannot be written, and maps that differ."""

import json
import math
import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import pmsym
from pmsym.results import storage

FORMAT_1 = Path(__file__).parents[1] / "data" / "format_1.nc"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


@pytest.fixture(scope="module")
def result():
    return pmsym.estimate(pmsym.simulate(-1.8, 0.3, 40).symbols, 1, sigma=0, keep_orbit=False)


@pytest.fixture
def saved(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.fixture(params=[1, 2], ids="format {}".format)
def either(request, tmp_path):
    path = shutil.copyfile(FORMAT_1, tmp_path / "fit.nc")
    if request.param == 2:
        pmsym.load(path).save(path)
    return path


def as_format_1(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 1
        del file.attrs["checksums"], file.attrs["map_fingerprint"]


def test_a_zeroed_block_is_refused_or_changes_nothing(result, saved):
    whole, refused = saved.read_bytes(), 0
    heaps = [match.start() + d for match in re.finditer(b"GCOL", whole) for d in (16, 200, 900)]
    for start in [*range(0, len(whole) - 512, 3072), *heaps]:
        saved.write_bytes(whole[:start] + bytes(512) + whole[start + 512 :])
        try:
            loaded = pmsym.load(saved)
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
        else:
            assert loaded.to_dict() == result.to_dict() and loaded.settings == result.settings
            assert all(loaded.groups[name].identical(g) for name, g in result.groups.items())
    assert refused > 20


def test_a_chunk_that_is_zeroed_with_its_fletcher_sum_is_refused(saved):
    with h5py.File(saved) as file:
        assert all(x.fletcher32 for x in [*file["posterior"].values(), file["data/symbols"]])
        chunk = file["posterior/theta"].id.get_chunk_info(0)
    with open(saved, "r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes(chunk.size))
    with pytest.raises(ValueError, match="theta in the group posterior fails its checksum"):
        pmsym.load(saved)


def test_a_changed_header_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["seed"] = "2"
    with pytest.raises(ValueError, match="seed in the header fails"):
        pmsym.load(saved)


def test_others_may_add_to_a_file(either):
    before, tree = pmsym.load(either), xr.load_datatree(either, engine="h5netcdf")
    tree.attrs.update(history="Tue: ncatted", run=7)
    tree["posterior"].attrs["comment"] = "checked"
    tree["extra"] = xr.Dataset({"x": ("k", [1, 2])})
    tree.to_netcdf(either, engine="h5netcdf")
    assert pmsym.load(either).to_dict() == before.to_dict()


@pytest.mark.parametrize(
    "part", ["posterior", "data", "level1_zoom", "backward", "posterior/theta", "settings"]
)
def test_a_missing_part_is_named(either, part):
    with h5py.File(either, "r+") as file:
        del (file if part in file else file.attrs)[part]
    with pytest.raises(ValueError, match=f"{part.split('/')[-1]} is missing"):
        pmsym.load(either)


def test_any_key_and_kind_of_variable_can_be_stored(tmp_path):
    kinds = {
        "text": ("k", ["a", "θθ"]),
        "flag": ("k", [True, False]),
        "time": ("k", np.array(["2020-01-01", "NaT"], "M8[s]")),
        "gap": ("k", np.float32([-np.nan, 1])),
        "one": 1.5,
        "none": ("j", []),
    }
    group = xr.Dataset(kinds, attrs={"list": [1], "word": "é", "words": ["a", "b"]})
    storage.write(tmp_path / "a.nc", {"new": [None]}, {"more": group})
    header, groups = storage.read(tmp_path / "a.nc")
    assert header == {"new": [None]} and groups["more"].equals(group)


def sine(power=1.0, parameters=None, name="sine"):
    def function(r, y):
        return r * abs(math.sin(math.pi * y)) ** power

    return pmsym.CustomMap(function, parameters or {"r": (0, 1)}, (0, 1), [0.5], name)


@pytest.mark.slow
def test_a_custom_map_must_be_the_files(tmp_path):
    right, path = sine(), tmp_path / "fit.nc"
    others = [sine(1.001), sine(parameters={"s": (0, 1)}), pmsym.Logistic()]
    symbols = pmsym.simulate(0.95, 0.3, 60, map=right).symbols
    pmsym.estimate(symbols, 1, sigma=0, draws=20, map=right).save(path)
    pmsym.load(path).save(path)
    for _ in ("format 2", "format 1"):
        assert pmsym.load(path, right).map is right
        for other in others:
            with pytest.raises(ValueError, match="not fitted with this map"):
                pmsym.load(path, other)
        if "checksums" in xr.load_dataset(path, engine="h5netcdf").attrs:
            as_format_1(path)


def test_a_built_in_map_must_be_the_files(either):
    assert repr(pmsym.load(either, pmsym.Quadratic()).map) == "Quadratic()"
    for other in (pmsym.Logistic(), pmsym.Henon(), pmsym.Power(1), "quadratic"):
        with pytest.raises(ValueError, match="this map|map object"):
            pmsym.load(either, other)


def python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


@on_linux
def test_a_large_foreign_file_is_refused_unread(tmp_path):
    import h5netcdf

    with h5netcdf.File(tmp_path / "ocean.nc", "w") as file:
        file.dimensions = {"time": 750_000_000}
        file.create_variable("time", ("time",), float, chunks=(1000,))
    code = """import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
import pmsym
pmsym.load(sys.argv[1])"""
    assert "was not saved by pmsym" in python(code, tmp_path / "ocean.nc").stderr.splitlines()[-1]


@on_linux
@pytest.mark.slow
def test_a_save_that_fails_half_way_loses_nothing(tmp_path):
    (source := tmp_path / "symbols.txt").write_text("1011010111" * 2)
    (out := tmp_path / "out").mkdir()
    (out / "result.nc").write_text("old")
    code = """import resource, sys
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
from pmsym.cli import main
sys.exit(main(sys.argv[1:]))"""
    run = python(code, "fit", source, "--sigma", 0, "--json", "--out", out)
    assert run.returncode == 2 and json.loads(run.stdout)["n"] == 20
    assert re.fullmatch(r"pmsym: error: Cannot write .*result.nc: File too large.*\n", run.stderr)
    assert [file.read_text() for file in out.iterdir()] == ["old"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_saving_keeps_permissions(result, saved, mode):
    (plain := saved.with_name("plain")).touch()
    assert saved.stat().st_mode == plain.stat().st_mode
    saved.chmod(mode)
    result.save(saved)
    assert saved.stat().st_mode & 0o777 == mode

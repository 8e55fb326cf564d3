import contextlib
import csv
import functools
import json
import multiprocessing
import os
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import pmsym
from pmsym.results.batch_table import batch_table, write_csv
from pmsym.workflow.batches import run as batch

SEQUENCES = {
    "=1+1": pmsym.simulate(-1.7, 0.3, 200).symbols,
    "bad": [0, 1, 7],
    "007": pmsym.simulate(-1.9, 0.3, 200).symbols,
}


FITS = {}


@pytest.fixture(autouse=True)
def share_fits(monkeypatch, request):
    """The tests of a folder ask which fits a batch makes, and all make the same few."""

    @functools.wraps(pmsym.estimate)
    def shared(data, seed, **options):
        key = repr((np.asarray(data).tolist(), seed, options))
        return FITS.get(key) or FITS.setdefault(key, pmsym.estimate(data, seed, **options))

    if "tmp_path" in request.fixturenames and not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(batch, "estimate", shared)


def run(executor=None, sequences=SEQUENCES, seed=1, **options):
    return pmsym.estimate_many(sequences, executor, seed, **{"sigma": 0, **options})


def in_thread(**options):
    with ThreadPoolExecutor(1) as pool:
        return run(pool, **options)


@pytest.mark.slow
def test_rows_do_not_depend_on_the_executor():
    table = run()
    assert table["error"].notna().tolist() == [False, True, False]
    assert table["theta_mean"][[0, 2]].tolist() == pytest.approx([-1.7, -1.9], abs=0.02)
    pd.testing.assert_frame_equal(table, in_thread())
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        pd.testing.assert_frame_equal(table, run(client.get_executor()))
        sampled = {"sigma": None, "levels": 0, "draws": 300, "tune": 100}
        pd.testing.assert_frame_equal(in_thread(**sampled), run(client.get_executor(), **sampled))
    alone = pmsym.estimate(SEQUENCES["007"], int(table["seed"][2]), sigma=0)
    assert alone.parameters["y0"]["mean"] == table["y0_mean"][2]


def test_a_batch_resumes_and_refits_only_what_changed(tmp_path, monkeypatch):
    first, fitted, right = in_thread(out=tmp_path, seed=None), [], batch._fit
    monkeypatch.setattr(batch, "_fit", lambda job: fitted.append(job) or right(job))
    (tmp_path / first["saved"][2]).unlink()
    pd.testing.assert_frame_equal(in_thread(out=tmp_path, seed=None), first)
    assert len(fitted) == 1
    in_thread(out=tmp_path, seed=None, sequences={**SEQUENCES, "007": "0110"})
    assert len(fitted) == 2
    with open(tmp_path / "table.csv") as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["'=1+1", "bad", "'007"]


def test_a_crash_in_one_fit_loses_no_other(monkeypatch):
    right = batch.estimate
    monkeypatch.setattr(
        batch, "estimate", lambda data, *a, **k: right(data, *a, **k) if len(data) > 4 else 1 / 0
    )
    table = in_thread(sequences=["0110", SEQUENCES["007"]])
    assert "ZeroDivisionError" in table["error"][0] and pd.isna(table["error"][1])


@pytest.fixture
def fitted(monkeypatch):
    jobs, right = [], batch._fit
    monkeypatch.setattr(batch, "_fit", lambda job: jobs.append(job) or right(job))
    return jobs


A, B, C = "0110101", "1011010111", "10111010"


def test_seeds_and_file_names_stay_as_released(tmp_path):
    table = in_thread(sequences=[A, B], out=tmp_path)
    assert table["seed"].tolist() == [1016164991, 1114088975]
    assert table["saved"].tolist() == ["0-3cb46dcfcb52.nc", "1-eb1cfc752710.nc"]
    assert in_thread(sequences=[A, B])["seed"].tolist() == table["seed"].tolist()


@pytest.mark.parametrize("older", [False, True])
@pytest.mark.parametrize(
    ("before", "after", "kept"),
    [
        ([A, B], [C, A, B], [1, 2]),
        ([A, B], [B, C, A], [2, 0]),
        ({"a": A, "b": B}, {"twin": A, "a": A, "b": B}, [1, 2]),
        ([A, A], [A, A, A], [0, 1]),
    ],
)
def test_an_added_sequence_is_the_only_one_fitted(tmp_path, fitted, before, after, kept, older):
    first = in_thread(sequences=before, out=tmp_path, draws=20)
    for path in tmp_path.glob("*-*.json") if older else ():
        record = json.loads(path.read_text())
        del record["identity"], record["checksum"]
        path.write_text(json.dumps(record))
    second = in_thread(sequences=after, out=tmp_path, draws=20)
    assert len(fitted) == 3 and second["seed"].is_unique
    columns = ["seed", "saved", "y0_mean"]
    assert second.loc[kept, columns].values.tolist() == first[columns].values.tolist()
    pd.testing.assert_frame_equal(in_thread(sequences=after, out=tmp_path, draws=20), second)
    assert len(fitted) == 3
    in_thread(sequences=after, out=tmp_path, draws=20, seed=2)
    assert len(fitted) == 6


@pytest.mark.parametrize(
    ("suffix", "spoil", "fits"),
    [
        (".nc", lambda whole: b"", 2),
        (".nc", lambda whole: whole[:-4096], 2),
        (".nc", lambda whole: whole[:20_000] + bytes(40_000) + whole[60_000:], 2),
        (".json", lambda whole: b"", 1),
        (".json", lambda whole: b"{}", 1),
        (".json", lambda whole: whole.replace(b"-1.", b"-7."), 1),
    ],
)
def test_damage_does_not_count_as_done(tmp_path, fitted, suffix, spoil, fits):
    first = in_thread(sequences=[B], out=tmp_path)
    path = (tmp_path / first["saved"][0]).with_suffix(suffix)
    path.write_bytes(spoil(path.read_bytes()))
    pd.testing.assert_frame_equal(in_thread(sequences=[B], out=tmp_path), first)
    assert len(fitted) == fits and pmsym.load(path.with_suffix(".nc")).seed == first["seed"][0]


def test_a_full_disk_loses_no_report(tmp_path, monkeypatch):
    def refuse(descriptor):
        raise OSError(28, "No space left on device")

    in_thread(sequences=[A], out=tmp_path)
    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.warns(UserWarning, match="table.csv: No space"):
        table = in_thread(sequences=[A, B], out=tmp_path, seed=None)
    assert "No space" in table["error"][1] and table["theta_mean"].notna().all()


def test_no_heading_is_a_formula(tmp_path):
    table = batch_table([{"name": "a", "parameters": {"=k": {"mean": -1.5}}}])
    write_csv(table, tmp_path / "table.csv")
    with open(tmp_path / "table.csv") as file:
        assert next(csv.DictReader(file))["'=k_mean"] == "-1.5"


class Fatal(list):
    """Symbols that kill the worker that reads them: every time, or until `mark` exists."""

    def __init__(self, symbols, mark=None):
        super().__init__(map(int, symbols))
        self.home, self.mark = os.getpid(), mark

    def __array__(self, dtype=None, copy=None):
        if os.getpid() != self.home and not (self.mark and self.mark.exists()):
            if self.mark:
                self.mark.touch()
            os._exit(9)
        return np.array(list(self), dtype=dtype)


@pytest.mark.slow
@pytest.mark.parametrize("own_pool", [False, True])
def test_a_dead_worker_fails_only_its_own_sequence(own_pool):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        table = run(pool if own_pool else None, [A, Fatal(B), C, B], cores=2)
    assert table["error"].notna().tolist() == [False, True, False, False]
    assert "worker died" in table["error"][1]


@pytest.mark.slow
def test_a_dask_worker_that_is_killed_half_way_loses_nothing(tmp_path):
    sequences, mark = [A, B, C] * 3, tmp_path / "killed"
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        fatal = [*sequences[:4], Fatal(B, mark), *sequences[5:]]
        table = run(client.get_executor(), fatal, out=tmp_path / "dask")
    assert mark.exists() and table["error"].isna().all()
    pd.testing.assert_frame_equal(table, in_thread(sequences=sequences, out=tmp_path / "calm"))


@contextlib.contextmanager
def dask_threads():
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(processes=False, **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


@pytest.mark.parametrize("threads", [lambda: ThreadPoolExecutor(2), dask_threads])
def test_fits_on_threads_leave_the_callers_warnings_and_threads_alone(threads, monkeypatch):
    """The fit that began first ends first, which is the order that undoes `catch_warnings`."""
    right, begun = batch.estimate, {len(A): threading.Event(), len(B): threading.Event()}

    def overlapping(data, *arguments, **options):
        begun[len(data)].set()
        assert all(event.wait(60) for event in begun.values())
        time.sleep(0.5 * (len(data) == len(B)))
        return right(data, *arguments, **options)

    monkeypatch.setattr(batch, "estimate", overlapping)
    with (
        threads() as executor,
        warnings.catch_warnings(record=True) as caught,
        threadpool_limits(2),
    ):
        warnings.simplefilter("always", pmsym.FitWarning)
        filters = list(warnings.filters)
        table = run(executor, [A, B], tune=5, draws=10)
        assert table["warnings"].str.contains("no-effect").all() and warnings.filters == filters
        assert {pool["num_threads"] for pool in threadpool_info()} == {2}
        assert pmsym.FitWarning not in {warning.category for warning in caught}
        right(A, 1, sigma=0, tune=5, draws=10)
        assert pmsym.FitWarning in {warning.category for warning in caught}

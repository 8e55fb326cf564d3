import csv
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pmsym
from pmsym.pipeline import batch

SEQUENCES = {
    "=1+1": pmsym.simulate(-1.7, 0.3, 200).symbols,
    "bad": [0, 1, 7],
    "007": pmsym.simulate(-1.9, 0.3, 200).symbols,
}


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

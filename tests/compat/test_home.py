"""A home folder that cannot be written."""

import os
import subprocess
import sys
import tempfile
from unittest import mock

import pytest

from pmsym._compat.home import redirect_unwritable_caches

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Windows keeps its caches elsewhere")


@pytest.fixture
def unwritable_home(tmp_path):
    """A home beneath a regular file, which not even root can make."""
    (tmp_path / "file").touch()
    with mock.patch.dict(os.environ, HOME=str(tmp_path / "file" / "home")):
        for name in ("XDG_CACHE_HOME", "PYTENSORRC", "PYTENSOR_FLAGS"):
            os.environ.pop(name, None)
        yield


@pytest.mark.slow
def test_a_fit_works_and_leaves_no_temporary_folder(unwritable_home, tmp_path):
    (tmp_path / "tmp").mkdir()
    os.environ["TMPDIR"] = str(tmp_path / "tmp")
    script = (
        "import pmsym; symbols = pmsym.simulate(-1.8, 0.3, 40).symbols\n"
        "fit = pmsym.estimate(symbols, 1, levels=0, draws=8, tune=2, chains=1, cores=1)\n"
        "print(fit.parameters['theta']['mean'])"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert float(run.stdout) == pytest.approx(-1.8, abs=0.2)
    assert not list((tmp_path / "tmp").iterdir())


def test_a_users_settings_prevail_and_a_child_process_adds_none(unwritable_home, tmp_path):
    os.environ.update(XDG_CACHE_HOME=str(tmp_path), PYTENSORRC="mine")
    for _ in range(2):
        redirect_unwritable_caches()
        assert os.environ["XDG_CACHE_HOME"] == str(tmp_path)
        assert os.environ["PYTENSORRC"] == f"{tmp_path}/pytensor/pytensorrc:mine"


def test_a_writable_home_changes_nothing(unwritable_home, tmp_path):
    os.environ["HOME"] = str(tmp_path)
    before = dict(os.environ)
    redirect_unwritable_caches()
    assert dict(os.environ) == before


def test_with_no_temporary_folder_either_the_cure_is_named(unwritable_home, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", os.environ["HOME"])
    with pytest.raises(OSError, match="Set HOME or TMPDIR"):
        redirect_unwritable_caches()

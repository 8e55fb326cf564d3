"""A pytest plugin by which a test that does not touch PyMC runs on one line of it only.

A run with ``--list-plain FILE`` adds to that file each test that passed without building a
PyTensor graph or a trace, by itself or through a fixture. ``--skip-plain FILE`` leaves those out.
The tests of `pmsym._compat` always run, since the lines differ in numba too.
"""

from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption("--list-plain", type=Path, help="list the tests that do not touch PyMC")
    parser.addoption("--skip-plain", type=Path, help="leave out the tests in such a list")


def pytest_configure(config):
    if config.option.list_plain:
        config.pluginmanager.register(Lister(config.option.list_plain))


def pytest_collection_modifyitems(config, items):
    if config.option.skip_plain:
        plain = set(config.option.skip_plain.read_text(encoding="utf-8").splitlines())
        items[:] = [item for item in items if item.nodeid not in plain]


class Lister:
    def __init__(self, path):
        self.path, self.touches, self.fixtures = path, 0, set()

    def pytest_collection_finish(self):
        import arviz
        from pytensor.graph.basic import Apply

        for kind in (Apply, arviz.InferenceData):
            kind.__init__ = self.counted(kind.__init__)

    def counted(self, function):
        def call(*arguments, **options):
            self.touches += 1
            return function(*arguments, **options)

        return call

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef):
        before = self.touches
        value = yield
        if self.touches > before:
            self.fixtures.add(fixturedef.argname)
        return value

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        before = self.touches
        yield
        touched = self.touches > before or self.fixtures & set(item.fixturenames)
        if not touched and not item.nodeid.startswith("tests/compat"):
            with open(self.path, "a", encoding="utf-8") as file:
                file.write(f"{item.nodeid}\n")

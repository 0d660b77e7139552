import shlex

import pytest

from bihaar_cli.cli.command import invoke

pytest.register_assert_rewrite("tests.support")

from tests.support import Run  # noqa: E402


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(folder, capfd):
    """Runs the command in this process. The first argument is split as a shell would split it."""

    def run(line, *words):
        capfd.readouterr()
        status = invoke([*shlex.split(line), *map(str, words)])
        result = Run(status, *capfd.readouterr())
        assert "internal error" not in result.stderr
        return result

    return run

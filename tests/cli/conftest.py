import pytest

from kbr_grid.cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a line in an empty folder, and give the exit code, the output and the errors."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run

"""What a command may bring of its own: a writer, lines of the summary, and results with no report."""

import os

import numpy as np
import pytest
import xarray as xr

from kbr_grid.cli.delivery import each_gridded
from kbr_grid.cli.messages import as_flag, explain_error
from kbr_grid.cli.parser import parse
from kbr_grid.core.errors import Argument, InputError, InPython
from kbr_grid.io.write.writing import in_memory


def test_a_command_with_its_own_writer_and_notes_and_no_report(tmp_path, capsys):
    xr.Dataset({"t": (("y", "x"), np.arange(12.0).reshape(3, 4))}).to_netcdf(tmp_path / "in.nc")
    options = parse(["fill", str(tmp_path / "in.nc"), "-o", str(tmp_path / "out.csv")])

    def as_text(result, hidden, fill_in):
        computed = in_memory(result, fill_in)
        assert not computed.chunks
        np.savetxt(hidden, computed.t)

    code = each_gridded(options, lambda ds: (2 * ds, {}), writers={".csv": as_text}, notes=lambda *_: ["doubled"])
    assert code == 0
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "out.csv").ravel(), 2 * np.arange(12))
    assert "\n  doubled\n" in capsys.readouterr().out
    assert sorted(os.listdir(tmp_path)) == ["in.nc", "out.csv"]


@pytest.mark.parametrize(
    ("argument", "flag"),
    [
        (Argument("dims", ("j", "i")), "--dims j i"),
        (Argument("bounds", (0, None)), "--bounds 0 none"),
        (Argument("time", False), "--time none"),
        (Argument("record", False), "--no-record"),
        (Argument("overwrite", True), "--overwrite"),
        (Argument("missing", ()), "--missing none"),
        (Argument("missing", [-9999.0, 1234567.0]), "--missing -9999,1234567"),
        (Argument("variables"), "--var"),
        (Argument("max_cells", 600_000_000), "--max-cells 600000000"),
        (Argument("member", "a; b.nc"), "--member 'a; b.nc'"),
        (Argument("group", "-x"), "--group=-x"),
    ],
)
def test_arguments_become_flags(argument, flag):
    assert as_flag(argument) == flag


def test_only_the_fields_of_an_error_are_reworded():
    error = InputError('"seed=1" is odd. Pass ', Argument("seed", 2), InPython(" or a Generator"), ".")
    assert explain_error(error) == '"seed=1" is odd. Pass --seed 2.'

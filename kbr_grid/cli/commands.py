"""Map each command's name to the function that runs it."""

from __future__ import annotations

import contextlib
from argparse import Namespace

from kbr_grid.adapters.options import Options
from kbr_grid.api.fill import fill_with_report
from kbr_grid.cli.comparison import compare
from kbr_grid.cli.delivery import each_gridded
from kbr_grid.cli.derivatives import derivatives
from kbr_grid.cli.downscaling import downscale
from kbr_grid.cli.gridding import grid
from kbr_grid.cli.inputs import given, method_arguments
from kbr_grid.cli.regridding import regrid


def fill(options: Namespace) -> int:
    asked = Options.of(given(options, ["variables"]) | method_arguments(options))
    return each_gridded(options, lambda ds: fill_with_report(ds, asked))


def compile_kernels(options: Namespace) -> int:
    from kbr_grid.cli.precompile import precompile

    return precompile()


def app(options: Namespace) -> int:
    if not 0 <= options.port < 65536:
        raise ValueError(f"A port is a number up to 65535, not {options.port}. Try --port 5006.")
    from kbr_grid.dashboard import serve

    with contextlib.suppress(KeyboardInterrupt):
        serve(options.input, port=options.port, address=options.address, show=options.show)
    return 0


COMMANDS = {
    "fill": fill,
    "regrid": regrid,
    "grid": grid,
    "downscale": downscale,
    "derivatives": derivatives,
    "compare": compare,
    "app": app,
    "compile": compile_kernels,
}

"""The result to take away: as a NetCDF file, and as the Python that makes it."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import xarray as xr

from kbr_grid.api.fill import fill
from kbr_grid.api.grid import grid
from kbr_grid.api.regrid import regrid
from kbr_grid.api.sample import sample
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.dashboard.data.masks import OBSERVED, Selection
from kbr_grid.dashboard.data.opened import FILE_LOCK
from kbr_grid.dashboard.data.python_text import isel, keywords, literal
from kbr_grid.dashboard.data.subject import Subject
from kbr_grid.dashboard.server.workers import Progress
from kbr_grid.dashboard.state.stack import Choices
from kbr_grid.io.write.writing import write

MOST_BYTES = 2_000_000_000
"""A result is held in memory here, and then in the browser."""
_DATA = "kbr_data"
"""The line's name for the dataset. It is not likely to be one of a notebook's own."""
_DRAW = ("frac", "noise", "seed")


def safe_stem(name: object) -> str:
    """For the name of a file."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", str(name))[:60]


def _computed(result: xr.Dataset, progress: Progress) -> xr.Dataset:
    """Progress counts the tasks of dask, and each is a chance to cancel."""
    total = done = 0

    def start(_: object, state: dict[str, Any]) -> None:
        nonlocal total
        total = len(state["ready"]) + len(state["waiting"])

    def before(*_: object) -> None:
        progress(done, total)

    def after(*_: object) -> None:
        nonlocal done
        done += 1

    return result.compute(scheduler="threads", callbacks=[(None, start, before, after, None)])


def _with_legal_names(result: xr.Dataset) -> xr.Dataset:
    """A column of a table may be called "%RH", which NetCDF refuses."""
    legal = {name: safe_stem(name).strip("_-") or "field" for name in result.variables}
    renamed = {name: new for name, new in legal.items() if not re.fullmatch(r"\w[^/\s\0-\x1f]*", str(name))}
    result = result.rename(renamed)
    for variable in result.variables.values():
        for name in sorted(renamed, key=lambda name: -len(str(name))):
            if links := variable.attrs.get("ancillary_variables"):
                variable.attrs["ancillary_variables"] = links.replace(str(name), renamed[name])
    return result


@dataclass(frozen=True, eq=False)
class Request:
    """One result. It is an experiment if its `choices` hide samples or add noise."""

    subject: Subject
    choices: Choices
    paper: tuple[float, int] | None
    """θ and the order; or None for "auto"."""
    all_slices: bool
    resolution: float | None = None
    scheme: str | None = None

    @property
    def method(self) -> str:
        return "paper" if self.paper else "auto"

    @property
    def file_name(self) -> str:
        choices = self.choices
        parts = [self.subject.name, self.method]
        if not self.all_slices:
            parts += [f"{dim}{choices.position[dim]}" for dim in self.subject.step_dims]
        stem = "_".join(map(safe_stem, parts)) + (f"_at{self.resolution:g}" if self.resolution else "")
        experiment = f"EXPERIMENT_frac{choices.frac:g}_noise{choices.noise:g}_" if choices.is_experiment else ""
        return f"{experiment}{stem}.nc"

    @property
    def _draws_first(self) -> bool:
        """The paper's method takes no `along`, but its experiment must have the page's draw for each step."""
        return bool(self.paper) and self.choices.is_experiment and self.choices.along is not None

    @property
    def _selections(self) -> tuple[Selection, dict[Hashable, int]]:
        """What is selected before the work, and after it. An experiment is on the page's own grid."""
        position = {} if self.all_slices else self.choices.position
        if self.subject.opened.stations:
            return {}, position
        along = self.choices.along if self._draws_first or not self.paper else None
        before = {dim: index for dim, index in position.items() if dim != along}
        after = {dim: index for dim, index in position.items() if dim == along}
        return {**before, **(self.subject.thinning if self.choices.is_experiment else {})}, after

    @property
    def _arguments(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Those of `sample`, if that comes first, and those of the function that makes the result."""
        arguments = self.choices.arguments(self.method)
        arguments |= {"theta": self.paper[0], "order": self.paper[1]} if self.paper else {"standard_error": True}
        if stations := self.subject.opened.stations:
            arguments.pop("denoise", None)  # a station is no cell of the result
            return {}, {"resolution": self.resolution or stations.resolution, **stations.arguments, **arguments}
        if self.resolution:
            arguments = {"resolution": self.resolution, **({"scheme": self.scheme} if self.scheme else {}), **arguments}
        if not self._draws_first:
            return {}, arguments
        draw = {key: arguments[key] for key in _DRAW if key in arguments} | {"along": self.choices.along}
        arguments = {key: value for key, value in arguments.items() if key not in ("frac", "noise")}
        return draw, arguments | ({"denoise": True} if self.choices.noise else {})

    def _mask_code(self, data: str, before: Selection) -> str:
        subject, label = self.subject, self.choices.mask
        if label in subject.masks:
            return subject.masks[label].python(data, before)
        if label != OBSERVED:
            return ""
        if not self._draws_first and not any(dim in before for dim in subject.step_dims):
            return '"observed"'
        thinning = {dim: index for dim, index in before.items() if dim in subject.thinning}
        # `sample` turns every kind of gap into NaN, as `open_dataset` has done for a file.
        name = literal(subject.name)
        gaps = "" if subject.opened.stored else f".kbr.sample([{name}])"
        return f"{data}{isel(thinning)}{gaps}[{name}].notnull().any({literal(list(subject.sizes))})"

    def python(self) -> str:
        """One line that leaves the same numbers in `result`."""
        opened, name = self.subject.opened, self.subject.name
        before, after = self._selections
        draw, arguments = self._arguments
        variables = literal(name if isinstance(name, str) else [name])
        if opened.stations:
            listed = [opened.stations.code, variables, *keywords(_without_values(arguments))]
            return f"import kbr_grid; result = kbr_grid.grid({', '.join(listed)}){isel(after)}"

        imports = "import kbr_grid" + (", xarray as xr" if opened.code.startswith("xr.") else "")
        imports += ", numpy as np" if "np.array(" in opened.code else ""
        is_needed_twice = self._mask_code("a", before) != self._mask_code("b", before)
        data = _DATA if is_needed_twice and not opened.code.isidentifier() else opened.code
        mask = [f"mask={code}"] if (code := self._mask_code(data, before)) else []
        work = data + isel(before)
        if draw:
            work += f".kbr.sample({', '.join([variables, *keywords(draw)])})"
        function = "regrid(variables=" if self.resolution else "fill("
        work += f".kbr.{function}{', '.join([variables, *mask, *keywords(arguments)])}){isel(after)}"
        return "; ".join([imports, *([f"{_DATA} = {opened.code}"] if data == _DATA else []), f"result = {work}"])

    def _lazy(self) -> xr.Dataset:
        subject = self.subject
        before, after = self._selections
        draw, arguments = self._arguments
        if stations := subject.opened.stations:
            result = grid(stations.table, [subject.name], chunks=1024, **_without_values(arguments))
            return _with_legal_names(result.isel(after))
        data = subject.with_only(arguments.get("covariates")).isel(before)
        data = data.chunk({dim: 1 if dim in subject.sizes else -1 for dim in data.dims})
        mask = subject.mask(self.choices.mask, before)
        if draw:
            data = sample(data, [subject.name], **draw)
        function: Any = regrid if self.resolution else fill
        return function(data, variables=[subject.name], mask=mask, **arguments).isel(after)

    def netcdf(self, progress: Progress) -> bytes:
        with FILE_LOCK:
            result = self._lazy()
        if result.nbytes > MOST_BYTES:
            raise InputError(
                f"The result has {math.ceil(result.nbytes / 1e9)} GB, and a download may have {MOST_BYTES / 1e9:g}. "
                "Take one slice or a coarser ",
                Argument("resolution"),
                ", or use the Python line or the command kbr-grid.",
            )
        result = _computed(result, progress)
        with TemporaryDirectory(prefix="kbr-grid-download-") as folder, FILE_LOCK:
            path = Path(folder) / "result.nc"
            write(result, path)
            return path.read_bytes()

    def without_experiment(self) -> Request:
        return replace(self, choices=replace(self.choices, frac=1.0, noise=0.0))


def _without_values(arguments: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in arguments.items() if key != "values"}

"""One call of the public API, which gives the maps of the result, the NetCDF file and the line of Python alike."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import xarray as xr

import kbr_grid
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.dashboard.data.masks import OBSERVED, Selection
from kbr_grid.dashboard.data.open_dataset import FILE_LOCK
from kbr_grid.dashboard.data.python_text import Code, isel, keywords, literal
from kbr_grid.dashboard.data.quantity import Quantity
from kbr_grid.dashboard.messages import thread_pool
from kbr_grid.dashboard.server.workers import Progress
from kbr_grid.dashboard.state.area_mean import Area
from kbr_grid.dashboard.state.slice_stack import Choices
from kbr_grid.io.write.writing import write

DOWNSCALE, CONSERVATIVE = "downscale", "conservative"
MAX_BYTES = 2_000_000_000
"""The limit for a download, which is held in memory here and then in the browser."""
_DATA = "kbr_data"
"""The name of the dataset in the line of Python. It is unlikely to overwrite a name in a notebook."""
_DRAW_ARGUMENTS = ("frac", "noise", "seed")
_STATION_CHUNK = 1024

Call = tuple[str, dict[str, Any]]
"""The name of a function of `kbr_grid`, and its keywords. Those for `mask` and `like` are added later."""


def safe_stem(name: object) -> str:
    """Reduce a name to characters that are safe in a file name."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", str(name))[:60]


def compute(result: xr.Dataset, progress: Progress) -> xr.Dataset:
    """Compute a lazy result. Progress counts dask's tasks, and each task is a chance to cancel."""
    total = done = 0

    def start(_: object, state: dict[str, Any]) -> None:
        nonlocal total
        total = len(state["ready"]) + len(state["waiting"])

    def before(*_: object) -> None:
        progress(done, total)

    def after(*_: object) -> None:
        nonlocal done
        done += 1

    with thread_pool() as pool:
        return result.compute(scheduler="threads", pool=pool, callbacks=[(None, start, before, after, None)])


def _legalise_names(result: xr.Dataset) -> xr.Dataset:
    """Rename variables whose names NetCDF refuses, such as a column called "%RH"."""
    legal = {name: safe_stem(name).strip("_-") or "field" for name in result.variables}
    renamed = {name: new for name, new in legal.items() if not re.fullmatch(r"\w[^/\s\0-\x1f]*", str(name))}
    result = result.rename(renamed)
    for variable in result.variables.values():
        for name in sorted(renamed, key=lambda name: -len(str(name))):
            if links := variable.attrs.get("ancillary_variables"):
                variable.attrs["ancillary_variables"] = links.replace(str(name), renamed[name])
    return result


@dataclass(frozen=True)
class Output:
    """The choices that shape a result but play no part in the comparison of methods."""

    resolution: float | None = None
    onto_target: bool = False
    scheme: str | None = None
    """A scheme of `regrid`, or `DOWNSCALE`."""
    detail: Hashable | None = None
    """The target's variable that is the covariate of `downscale`."""
    vectors: tuple[Hashable, Hashable] | None = None
    realizations: int | None = None
    area: Area | None = None

    @property
    def changes_grid(self) -> bool:
        return self.onto_target or self.resolution is not None


@dataclass(frozen=True)
class Request:
    """One result. It is an experiment if its `choices` hide samples or add noise."""

    quantity: Quantity
    choices: Choices
    output: Output
    slices: Selection
    """The index or the range to take along each dim. Other dims are taken whole."""
    paper: tuple[float, int] | None = None
    """θ and the order of the paper's method, or None for "auto"."""
    thinned: bool = False
    """Whether a very large grid is thinned, as it is for the maps."""

    @property
    def method(self) -> str:
        return "paper" if self.paper else "auto"

    @property
    def variables(self) -> list[Hashable]:
        return list(self.output.vectors or [self.quantity.name])

    @property
    def file_name(self) -> str:
        """The download's name, which gives the source, the variable, the method and any experiment."""
        choices, output, quantity = self.choices, self.output, self.quantity
        parts = [quantity.source.stem, *self.variables, self.method]
        parts += [f"{dim}{self.slices[dim]}" for dim in quantity.step_dims if dim in self.slices]
        parts += [f"{output.realizations}members"] if output.realizations else []
        parts += [f"on_{Path(target.name).stem}"] if output.onto_target and (target := quantity.opened.target) else []
        stem = "_".join(safe_stem(part) for part in parts if part != "")
        stem += f"_at{output.resolution:g}" if output.resolution else ""
        experiment = f"EXPERIMENT_frac{choices.frac:g}_noise{choices.noise:g}_" if choices.is_experiment else ""
        return f"{experiment}{stem}.nc"

    @property
    def _samples_first(self) -> bool:
        """The paper's method takes no `along`, so `sample` must first make the page's draw for each step."""
        return bool(self.paper) and self.choices.is_experiment and self.choices.along is not None

    @property
    def selections(self) -> tuple[Selection, Selection]:
        """What is selected from the input, and what is selected from the result."""
        if self.quantity.opened.stations:
            return {}, self.slices
        along = self.choices.along if self._samples_first or not self.paper else None
        before = {dim: index for dim, index in self.slices.items() if dim != along}
        after = {dim: index for dim, index in self.slices.items() if dim == along}
        return {**before, **(self.quantity.thinning if self.thinned else {})}, after

    @property
    def _calls(self) -> list[Call]:
        """The calls that give the result, in order. Both `python` and `lazy` are made from them."""
        output, opened = self.output, self.quantity.opened
        arguments = {**opened.layout_arguments, **self.choices.arguments(self.method)}
        arguments |= {"theta": self.paper[0], "order": self.paper[1]} if self.paper else {"standard_error": True}
        arguments |= {key: value for key in ("vectors", "realizations") if (value := getattr(output, key))}
        grid = {} if output.onto_target else {"resolution": output.resolution}
        if stations := opened.stations:
            arguments.pop("denoise", None)  # A station is not a cell of the result.
            reading = {key: value for key, value in stations.arguments.items() if key != "values"}
            grid = grid and {"resolution": output.resolution or stations.resolution}
            return [("grid", {**grid, **reading, **arguments})]
        calls: list[Call] = []
        if self._samples_first:
            draw = {key: arguments[key] for key in _DRAW_ARGUMENTS if key in arguments}
            calls.append(("sample", {**opened.layout_arguments, **draw, "along": self.choices.along}))
            arguments = {key: value for key, value in arguments.items() if key not in ("frac", "noise")}
            arguments |= {"denoise": True} if self.choices.noise else {}
        if not output.changes_grid:
            return [*calls, ("fill", arguments)]
        if output.scheme == DOWNSCALE:
            return [("downscale", {**grid, **arguments, **({"covariates": output.detail} if output.detail else {})})]
        scheme = {"scheme": CONSERVATIVE, "coverage": True} if output.scheme == CONSERVATIVE else {}
        return [*calls, ("regrid", {**grid, **scheme, **arguments})]

    @property
    def _accepts_observed(self) -> bool:
        """Whether the call sees every slice that `mask="observed"` pools, and so can be given that word."""
        before, quantity = self.selections[0], self.quantity
        is_cut = any(dim in before and quantity.sizes[dim] > 1 for dim in quantity.pooled_dims)
        pools_alike = self.choices.along in (None, *quantity.pooled_dims)  # `along` would pool the levels too.
        return self.choices.mask == OBSERVED and pools_alike and not self._samples_first and not is_cut

    def _mask_code(self, data: str) -> str:
        """Write the mask as Python, where `data` is the code for the whole dataset."""
        quantity, label, before = self.quantity, self.choices.mask, self.selections[0]
        if label in quantity.masks:
            return quantity.masks[label].python(data, before)
        if label != OBSERVED:
            return ""
        if self._accepts_observed:
            return '"observed"'
        kept = {dim: index for dim, index in before.items() if dim not in quantity.pooled_dims}
        # `sample` turns every kind of gap into NaN, as `open_dataset` has already done for a file.
        name = literal(quantity.name)
        gaps = "" if quantity.opened.stored else f".kbr.sample([{name}])"
        return f"{data}{isel(kept)}{gaps}[{name}].notnull().any({literal(quantity.pooled_dims)})"

    def python(self) -> str:
        """Write one line that leaves the same numbers in `result`."""
        opened, area = self.quantity.opened, self.output.area
        before, after = self.selections
        is_one_name = len(self.variables) == 1 and isinstance(self.quantity.name, str)
        variables = literal(self.quantity.name if is_one_name else self.variables)
        is_needed_twice = self._mask_code("a") != self._mask_code("b")
        data = _DATA if is_needed_twice and not opened.code.isidentifier() else opened.code
        given = {"like": Code(opened.target.code)} if self.output.onto_target and opened.target else {}
        given |= {"mask": Code(mask)} if (mask := self._mask_code(data)) else {}
        work = data + isel(before)
        for function, arguments in self._calls:
            listed = keywords(arguments if function == "sample" else given | arguments)
            if opened.stations:
                work = f"kbr_grid.grid({', '.join([opened.stations.code, variables, *listed])})"
            else:
                first = variables if function in ("fill", "sample") else f"variables={variables}"
                work += f".kbr.{function}({', '.join([first, *listed])})"
        imports = "import kbr_grid" + (", xarray as xr" if opened.code.startswith("xr.") else "")
        imports += ", numpy as np" if "np.array(" in opened.code or (area and area.by_latitude) else ""
        statements = [
            imports,
            *([f"{_DATA} = {opened.code}"] if data == _DATA else []),
            f"result = {work}{isel(after)}",
        ]
        return "; ".join([*statements, *(area.python(name) for name in self.variables if area)])

    def lazy(self) -> xr.Dataset:
        """Build the result without computing it."""
        quantity, opened = self.quantity, self.quantity.opened
        before, after = self.selections
        given: dict[str, Any] = {"like": opened.target.ds} if self.output.onto_target and opened.target else {}
        with FILE_LOCK:
            if opened.stations:
                arguments = given | self._calls[0][1]
                return kbr_grid.grid(opened.stations.table, self.variables, chunks=_STATION_CHUNK, **arguments).isel(
                    after
                )
            result = quantity.with_only(self.choices.covariates, *self.variables).isel(before)
            result = result.chunk({dim: 1 if dim in quantity.sizes else -1 for dim in result.dims})
            given["mask"] = "observed" if self._accepts_observed else quantity.mask(self.choices.mask, before)
            for function, arguments in self._calls:
                arguments = arguments if function == "sample" else given | arguments
                result = getattr(kbr_grid, function)(result, variables=self.variables, **arguments)
            return result.isel(after)

    def netcdf(self, progress: Progress) -> bytes:
        """Compute the result, and return the content of its NetCDF file."""
        result = self.lazy()
        if result.nbytes > MAX_BYTES:
            raise InputError(
                f"The result has {math.ceil(result.nbytes / 1e9)} GB, and a download may have {MAX_BYTES / 1e9:g}. "
                "Take one slice or a coarser ",
                Argument("resolution"),
                ", or use the line of Python or the command kbr-grid.",
            )
        result = compute(result, progress)
        for name in self.variables:
            result = self.output.area.add_to(result, name) if self.output.area else result
        result = _legalise_names(result) if self.quantity.opened.stations else result
        with TemporaryDirectory(prefix="kbr-grid-download-") as folder, FILE_LOCK:
            path = Path(folder) / "result.nc"
            write(result, path)
            return path.read_bytes()

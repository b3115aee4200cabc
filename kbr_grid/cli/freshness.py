"""Decide whether an existing result is still what this run would make, and make the records of new results."""

from __future__ import annotations

import contextlib
import json
import os
from argparse import Namespace
from collections.abc import Mapping
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

from kbr_grid._version import __version__
from kbr_grid.cli.causal import TimeSpan, find_histories, read_time_span
from kbr_grid.cli.hints import is_observed
from kbr_grid.cli.inputs import side_inputs
from kbr_grid.cli.messages import as_flag
from kbr_grid.core.errors import Argument
from kbr_grid.io.formats import sniff
from kbr_grid.io.write.record import (
    Fingerprint,
    HistoryFingerprint,
    JointFingerprint,
    Record,
    encode_record,
    read_record,
)

# These options say where and how the work is done. Every other option may change a result.
_NEUTRAL_OPTIONS = {
    *("command", "inputs", "output", "format", "overwrite", "update", "record", "stamps"),
    *("debug", "progress", "threads", "workers", "scheduler", "max_cells"),
}
_DEFAULTS = {"seed": 0, "frac": 1, "noise": 0}
_RESULT_FORMATS = ("NetCDF3", "NetCDF4", "Zarr", "GeoTIFF")


class State(Enum):
    """The state says whether an output exists, and whether it is up to date."""

    MISSING = auto()
    CURRENT = auto()
    STALE = auto()
    UNRECORDED = auto()
    """The result has no record. Release 0.1.0 and --no-record write such results."""
    FOREIGN = auto()
    """The file is the result of another input, or is not a result at all."""


class Verdict(NamedTuple):
    """A verdict holds the state of an output, and the reason if it is stale or foreign."""

    state: State
    reason: str = ""


def _location(path: Path) -> Path:
    """Return an absolute path that keeps the file's own name, even if the file is a link."""
    return path.parent.resolve() / path.name


def _split_options(options: Namespace) -> tuple[dict[str, Any], dict[str, Fingerprint]]:
    """Return the options that shape a result, as JSON holds them, and the fingerprints of those that name a file."""
    chosen = {
        name: value
        for name, value in sorted(vars(options).items())
        if name not in _NEUTRAL_OPTIONS and value is not None and value != _DEFAULTS.get(name)
    }
    paths = side_inputs(options)
    if "weights" in chosen and not chosen.keys() & {"like", "resolution"}:
        paths.append(chosen["weights"])  # With a target, the weights are made by the run or checked against it.
    files = {
        name: Fingerprint(Path(value).expanduser())
        for name, value in chosen.items()
        if value in paths and os.path.exists(os.path.expanduser(value))
    }
    if "weights" in chosen:
        chosen["weights"] = Path(chosen["weights"]).name
    plain = {name: value for name, value in chosen.items() if name not in files}
    return json.loads(json.dumps(plain)), files


class Ledger:
    """The ledger reads the records in the existing outputs, and makes the records of new outputs."""

    def __init__(self, options: Namespace, outputs: Mapping[Path, Path]) -> None:
        self._command = options.command
        self._outputs = outputs
        self._keeps_records = options.record is not False
        self._options, self._side_files = _split_options(options)
        self._fingerprints = {source: Fingerprint(source) for source in outputs}
        self._is_joined = len(set(outputs.values())) < len(outputs)
        self._records: dict[Path, Record | None] = {}
        for output in () if options.overwrite else set(outputs.values()):
            with contextlib.suppress(OSError, ValueError, ImportError):
                self._records[output] = read_record(output)
        self._spans: dict[Path, TimeSpan] = {}
        self.histories: dict[Path, list[Path]] = {}
        """Under --causal, this lists the inputs that each result depends on. Otherwise it is empty."""
        self._series: dict[Path, JointFingerprint] = {}
        if options.command == "grid":
            return  # Each table is gridded by itself.
        if getattr(options, "causal", None) and not self._is_joined:
            self._find_histories(options)
            for source, history in self.histories.items():
                self._series[source] = HistoryFingerprint([self._fingerprints[path] for path in history])
        elif getattr(options, "along", None) is not None or is_observed(options):
            self._series = dict.fromkeys(outputs, JointFingerprint(list(self._fingerprints.values())))

    def _find_histories(self, options: Namespace) -> None:
        """Place the inputs in time. An unchanged input is not opened, since its result's record holds its times."""
        for source, output in self._outputs.items():
            record = self._records.get(output)
            if (
                record
                and "times" in record
                and all(record["options"].get(name) == self._options.get(name) for name in ("along", "group", "member"))
                and self._fingerprints[source].matches(record["input"])
            ):
                self._spans[source] = TimeSpan(**record["times"])
            elif span := read_time_span(source, options):
                self._spans[source] = span
            else:
                return  # The inspection of the series names this input, and nothing is written.
        self.histories = find_histories(self._spans)

    def _relative_path(self, source: Path) -> str:
        """Return the path from the result's folder to the input, which stays true when both are moved together."""
        try:
            return Path(os.path.relpath(_location(source), _location(self._outputs[source]).parent)).as_posix()
        except ValueError:  # Windows has no relative path to another drive.
            return _location(source).as_posix()

    def make_record(self, source: Path) -> str | None:
        """Return the record for this input's result, or None under --no-record."""
        if not self._keeps_records:
            return None
        record: Record = {"version": __version__, "command": self._command, "options": self._options}
        if not self._is_joined:
            record["input"] = {"path": self._relative_path(source), **self._fingerprints[source].as_entry()}
        record["files"] = {name: {"name": file.path.name, **file.as_entry()} for name, file in self._side_files.items()}
        if series := self._series.get(source):
            record["series"] = {"count": len(series.parts), **series.as_entry()}
        if source in self.histories:
            record["times"] = self._spans[source]._asdict()
        return encode_record(record)

    def judge(self, source: Path) -> Verdict:
        """Compare this input's existing result with what this run would make."""
        output = self._outputs[source]
        if not (output.is_dir() or (output.is_file() and output.stat().st_size)):
            return Verdict(State.MISSING)
        if not os.access(output, os.R_OK):
            return Verdict(State.UNRECORDED)
        kind = sniff(output)
        if kind == "text" and output.suffix.lower() == ".csv":
            # A table has no place for a record.
            is_older = source.exists() and output.stat().st_mtime < source.stat().st_mtime
            return Verdict(State.STALE, "the input is newer") if is_older else Verdict(State.UNRECORDED)
        if kind not in _RESULT_FORMATS:
            return Verdict(State.FOREIGN, "is not a result of kbr-grid")
        if output not in self._records:
            return Verdict(State.STALE, "the result cannot be read")
        record = self._records[output]
        return Verdict(State.UNRECORDED) if record is None else self._compare(record, source)

    def _compare(self, record: Record, source: Path) -> Verdict:
        fingerprint = self._fingerprints[source]
        if not source.exists():
            return Verdict(State.UNRECORDED)
        if (entry := record.get("input")) and not self._is_joined:
            if entry["path"] != self._relative_path(source):
                if entry["content"] != fingerprint.content:
                    other = os.path.normpath(self._outputs[source].parent / entry["path"])
                    return Verdict(State.FOREIGN, f'is the result of another input, "{other}"')
            elif not fingerprint.matches(entry):
                return Verdict(State.STALE, "the input has changed")
        reason = self._find_difference(record, source)
        return Verdict(State.STALE, reason) if reason else Verdict(State.CURRENT)

    def _find_difference(self, record: Record, source: Path) -> str | None:
        """Say how the command, the options or the other files differ from those in the record."""
        if record["command"] != self._command:
            return f"the earlier run was kbr-grid {record['command']}"
        before = record["options"] | {name: entry["name"] for name, entry in record["files"].items()}
        changes = [
            f"with {_flag(name, before[name])}" if name in before else f"without {_flag(name)}"
            for name in sorted({*before, *self._options, *self._side_files})
            if record["options"].get(name) != self._options.get(name)
            or (name in record["files"]) != (name in self._side_files)
        ]
        if changes:
            return f"the earlier run had other options ({'; '.join(changes)})"
        for name, file in self._side_files.items():
            if not file.matches(record["files"][name]):
                return f"the file of {_flag(name)} has changed"
        series = self._series.get(source)
        if series and not series.matches(record.get("series")):
            return f"{'earlier' if self.histories else 'other'} inputs of the series were changed, added or removed"
        return None


def _flag(name: str, value: Any = ...) -> str:
    return as_flag(Argument(name, value))

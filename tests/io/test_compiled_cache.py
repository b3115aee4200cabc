"""The cache of compiled loops is a convenience, and never stops the work."""

import errno
import importlib.util

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from kbr_grid.core.jit import jit


def loop(folder, factor):
    """A compiled function of a module of its own, as a new process would have it."""
    source = f"from kbr_grid.core.jit import jit\n@jit\ndef times(x):\n    return {factor} * x\n"
    if not (folder / "loops.py").exists() or (folder / "loops.py").read_text() != source:
        (folder / "loops.py").write_text(source)
    spec = importlib.util.spec_from_file_location("loops", folder / "loops.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.times


@pytest.fixture(autouse=True)
def cache_beside_the_source(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.syspath_prepend(tmp_path)


def test_a_full_disk_stops_nothing_and_leaves_no_old_code_in_use(tmp_path, monkeypatch):
    assert loop(tmp_path, 2)(1) == 2

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        assert loop(tmp_path, 30)(1) == 30
    assert loop(tmp_path, 30)(1) == 30


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_entry_is_made_again(tmp_path, pattern):
    loop(tmp_path, 2)(1)
    (entry,) = tmp_path.rglob(pattern)
    entry.write_bytes(entry.read_bytes()[:20])
    assert loop(tmp_path, 2)(1) == 2
    again = loop(tmp_path, 2)
    assert again(1) == 2
    assert again.stats.cache_hits


def test_without_the_compiler_a_loop_runs_or_says_why(monkeypatch):
    instruction = numba.extending.intrinsic(lambda context: None)
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    assert jit(lambda x: 2 * x)(2) == 4
    with pytest.raises(RuntimeError, match="Unset NUMBA_DISABLE_JIT"):
        jit(lambda: instruction())()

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


DAMAGES = {
    "cut short": lambda data: data[:20],
    "one letter": lambda data: data.replace(b"numba.core", b"nuMba.core", 1),
    "zeroed page": lambda data: data[:600] + bytes(512) + data[1112:] if len(data) > 2000 else bytes(len(data)),
}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_entry_is_made_again(tmp_path, pattern, damage):
    loop(tmp_path, 2)(1)
    (entry,) = tmp_path.rglob(pattern)
    entry.write_bytes(DAMAGES[damage](entry.read_bytes()))
    mended = loop(tmp_path, 2)
    assert (mended(1), bool(mended.stats.cache_hits)) == (2, False)
    again = loop(tmp_path, 2)
    assert again(1) == 2
    assert again.stats.cache_hits


def test_the_code_of_another_signature_is_not_used(tmp_path):
    """Two processes that compile at once may give their entries the same number."""
    times = loop(tmp_path, 2)
    assert (times(1), times(0.25)) == (2, 0.5)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert loop(tmp_path, 2)(0.25) == 0.5


def test_loops_are_cached_without_the_private_names_of_numba(tmp_path, monkeypatch):
    monkeypatch.delattr("numba.core.caching.IndexDataCacheFile.flush")
    loop(tmp_path, 2)(1)
    again = loop(tmp_path, 2)
    assert (again(1), bool(again.stats.cache_hits)) == (2, True)


def test_without_the_compiler_a_loop_runs_or_says_why(monkeypatch):
    instruction = numba.extending.intrinsic(lambda context: None)
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    assert jit(lambda x: 2 * x)(2) == 4
    with pytest.raises(RuntimeError, match="Unset NUMBA_DISABLE_JIT"):
        jit(lambda: instruction())()

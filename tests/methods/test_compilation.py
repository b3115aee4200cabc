"""The short compiler pipeline, and the notice that kernels are being compiled."""

import io
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from kbr_grid.adapters import progress
from kbr_grid.cli import messages
from kbr_grid.core import compilation, jit, jit_pipeline


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setattr(jit, "enable_cache", lambda compiled: None)
    monkeypatch.setattr(jit, "KERNELS", [])


def mixed_indexing(table, flags, strided, out):
    for i in range(len(out)):
        out[i] = table[i, -1] ** 2 + table[-1 - i, np.uint64(1)] / 3 + strided[i] + table[i][0] + i // 2 - i % 3
        flags[i] = out[i] > 20 and not flags[i]
        table[i, -2] = i


def test_the_short_pipeline_is_used_and_agrees_with_python():
    def arguments():
        return np.arange(12, dtype=np.float32).reshape(4, 3), np.arange(4) == 3, np.arange(8)[::2], np.empty(4)

    kernel, compiled, plain = jit.inner(mixed_indexing), arguments(), arguments()
    kernel(*compiled)
    mixed_indexing(*plain)
    for ours, expected in zip(compiled, plain, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-6)
    assert list(kernel.get_metadata(kernel.signatures[0])["pipeline_times"]) == [jit_pipeline.NAME]


def test_the_default_pipeline_takes_over_if_the_short_one_fails(monkeypatch):
    monkeypatch.setattr(jit_pipeline, "llvm", None)
    twice = jit.inlined(lambda x: 2 * x)
    assert jit.inner(lambda x: twice(x) + 1)(3) == 7


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "times"), [(Terminal, 1), (io.StringIO, 0)])
def test_the_notice_is_printed_once_and_only_on_a_terminal(monkeypatch, stream, times):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(compilation, "_printed", threading.Event())
    jit.inner(lambda x: x + 1)(1)
    jit.inner(lambda x: x + 2)(1)
    assert sys.stderr.getvalue().count("compiling") == times


def test_a_listener_hears_of_each_compilation_and_of_no_later_call():
    heard, kernel = [], jit.inner(lambda x: x + 1)
    with compilation.listening(heard.append):
        kernel(1)
        kernel(2)
    kernel(1.5)
    assert heard == [compilation.UNCACHED_NOTICE]


@pytest.mark.parametrize("module", [progress, messages], ids=["python", "command"])
def test_a_progress_bar_in_a_log_comes_with_the_notice(capsys, monkeypatch, module):
    monkeypatch.setattr(compilation, "_printed", threading.Event())
    with module.progress_bar("sst", True):
        jit.inner(lambda x: x + 1)(1)
    assert capsys.readouterr().err.count("compiling") == 1


LOOP = """
import sys, tempfile
import numba.core.caching

def refuse_some(dir, create=tempfile.TemporaryFile):
    if any(word in dir for word in sys.argv[2:]):  # Permissions would not stop root.
        raise PermissionError(dir)
    return create(dir=dir)

numba.core.caching.tempfile.TemporaryFile = refuse_some
from kbr_grid.core import jit_cache
jit_cache.__version__ = sys.argv[1]
from kbr_grid.core.jit import inner

@inner
def twice(x):
    return 2 * x

print(twice(2), "loaded" if twice.stats.cache_hits else "compiled")
"""


def test_a_read_only_cache_is_used_but_not_that_of_another_release(tmp_path):
    (tmp_path / "loop.py").write_text(LOOP)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "image"), "XDG_CACHE_HOME": str(tmp_path / "home")}

    def run(version, *read_only):
        command = [sys.executable, str(tmp_path / "loop.py"), version, *read_only]
        return subprocess.check_output(command, env=environment, text=True).strip()

    assert run("1") == "4 compiled"
    assert run("1", "image") == "4 loaded"
    assert run("1", str(tmp_path)) == "4 loaded"
    assert run("2") == "4 compiled"

"""The lock on a folder, among threads, processes and the workers that a run forks."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from mmseg_cag.storage import locks
from mmseg_cag.storage.locks import try_lock

pytestmark = pytest.mark.core
# The worker lives until its stdin closes.
RUN_WITH_A_WORKER = """
import os, pathlib, runpy, sys
lock = runpy.run_path(sys.argv[1])['try_lock'](pathlib.Path('.lock'))
if not os.fork():
    print('forked', flush=True)
sys.stdin.read()
"""


def test_a_killed_run_frees_the_lock_while_its_worker_lives_on(tmp_path):
    words = [sys.executable, '-c', RUN_WITH_A_WORKER, locks.__file__]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        assert run.stdout.readline() == b'forked\n'
        assert try_lock(tmp_path / '.lock') is None
        os.kill(run.pid, signal.SIGKILL)
        run.wait()
        assert try_lock(tmp_path / '.lock') is not None


def test_one_process_takes_it_once(tmp_path):
    path = tmp_path / 'new/.lock'
    with try_lock(path), ThreadPoolExecutor(1) as thread:
        assert try_lock(path) is None
        assert thread.submit(try_lock, path).result() is None
    assert try_lock(path) is not None


@pytest.mark.parametrize('code', [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_gives_a_warning(tmp_path, monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, 'flock', unsupported)
    with pytest.warns(UserWarning, match='does not support locks'):
        try_lock(tmp_path / '.lock').close()

import os
import socket
import tempfile

# Set before torch loads: two test processes share two cores, and results must not depend on the thread count.
os.environ['OMP_NUM_THREADS'] = '1'
os.environ['MPLBACKEND'] = 'agg'
_cache = tempfile.TemporaryDirectory()
os.environ['XDG_CACHE_HOME'] = os.environ['HF_HOME'] = os.environ['HF_HUB_CACHE'] = _cache.name
os.environ['HF_HUB_OFFLINE'] = '1'
os.environ['TORCH_HOME'] = _cache.name

import pytest  # noqa: E402
from helpers import smoke_config, train  # noqa: E402
from mmengine.registry import init_default_scope  # noqa: E402


@pytest.fixture(autouse=True)
def _mmseg_scope(tmp_path, monkeypatch):
    init_default_scope('mmseg')
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _no_network(monkeypatch):
    def on_loopback_only(address, *args, **kwargs):
        if address[0] != '127.0.0.1':
            raise OSError('the tests have no network')
        return connect(address, *args, **kwargs)

    connect = socket.create_connection
    monkeypatch.setattr(socket, 'create_connection', on_loopback_only)
    monkeypatch.setenv('no_proxy', '*')


@pytest.fixture(scope='session')
def finished_run(tmp_path_factory):
    """The work dir of one run of the smoke config. Copy it before changing anything."""
    work_dir = tmp_path_factory.mktemp('finished') / 'run'
    train(smoke_config(work_dir))
    return work_dir

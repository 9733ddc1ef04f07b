"""Weight files: fetched before the long work, and read safely whatever trained them."""

import functools
import http.server
import inspect
import threading
from pathlib import Path

import pytest
import torch
from helpers import smoke_config, smoke_model, train
from mmengine import optim
from mmengine.registry import PARAM_SCHEDULERS

from mmseg_cag import CAGError, config_path
from mmseg_cag.cli import main
from mmseg_cag.compat.safe_loading import load_listed
from mmseg_cag.storage.checkpoints import read_checkpoint

pytestmark = pytest.mark.core
KEY = 'model.backbone.init_cfg.checkpoint'


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv('TORCH_HOME', str(tmp_path / 'cache'))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(('127.0.0.1', 0), handler) as own:
        threading.Thread(target=own.serve_forever, daemon=True).start()
        yield f'http://127.0.0.1:{own.server_port}'
        own.shutdown()


def check(address):
    options = ['model.backbone.init_cfg.type=Pretrained', f'{KEY}={address}']
    return main(['check', config_path('cag/smoke.py'), '--cfg-options', *options])


def test_check_fetches_what_training_then_needs_no_network_for(server):
    torch.save(smoke_model().backbone.state_dict(), 'backbone.pth')
    assert check(f'{server}/backbone.pth') == 0
    Path('backbone.pth').unlink()
    given = dict(type='Pretrained', checkpoint=f'{server}/backbone.pth')
    train(smoke_config('run', {'model.backbone.init_cfg': given, 'train_cfg': dict(warmup=None, num_stages=0)}))
    assert Path('run/pretrain/model.pth').exists()


def test_a_failed_download_names_the_file_its_place_and_the_key(server, tmp_path, capsys):
    assert check(f'{server}/absent.pth') == 1
    with pytest.raises(CAGError) as refusal:
        train(
            smoke_config('run', {'model.backbone.init_cfg': dict(type='Pretrained', checkpoint=f'{server}/absent.pth')})
        )
    for message in (capsys.readouterr().out, str(refusal.value)):
        assert all(words in message for words in (str(tmp_path / 'cache/hub/checkpoints/absent.pth'), KEY))


NEEDED = dict(
    step_size=2, milestones=[1, 3], gamma=0.5, T_max=5, periods=[3], eta_max=0.1, total_steps=9, param_name='lr'
)


@pytest.mark.parametrize('name', sorted(PARAM_SCHEDULERS.module_dict))
def test_a_checkpoint_from_each_scheduler_loads(name):
    kind, wrapper = PARAM_SCHEDULERS.get(name), optim.OptimWrapper(torch.optim.SGD([torch.ones(1)], 0.1, momentum=0.9))
    taken = {key for own in kind.__mro__ for key in inspect.signature(own.__init__).parameters}
    taken -= {'param_name'} if name.endswith(('LR', 'Momentum')) else set()
    settings = {key: value for key, value in {**NEEDED, 'eta_min': 0, 'end': 9}.items() if key in taken}
    if 'OneCycle' in name:
        del settings['end']
    torch.save(
        {'state_dict': {'a': torch.ones(1)}, 'param_schedulers': [kind(wrapper, **settings).state_dict()]}, 'a.pth'
    )
    for read in (read_checkpoint, load_listed):
        assert read(Path('a.pth'))['state_dict']['a'] == 1

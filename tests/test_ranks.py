"""What ranks owe each other: no collective of one alone, one batch for ``SyncBN``, and word of a failure."""

import json
import os
import signal
import time
from pathlib import Path

import pytest
import torch
from helpers import ONE_STAGE, ROOT, SHORT, command, free_port, run_processes, sabotage, smoke_config, train, weights
from mmengine.dist import all_gather_object, barrier, get_rank
from mmengine.hooks import Hook
from mmseg.registry import HOOKS

from mmseg_cag import config_path
from mmseg_cag.engine.recovery.ranks import on_main


@HOOKS.register_module()
class CollectivesOnRankZero(Hook):
    def before_run(self, runner):
        found = on_main(lambda: (barrier(), all_gather_object(get_rank()))[1])
        Path(runner.work_dir, f'found{get_rank()}').write_text(json.dumps([found, all_gather_object(get_rank())]))


@HOOKS.register_module()
class Stuck(Hook):
    """Rank 0 waits as it would in one of NCCL's collectives, which do not notice that a peer has gone."""

    def before_train_iter(self, runner, batch_idx, data_batch=None):
        if not get_rank():
            time.sleep(1000)


@HOOKS.register_module()
class StoppedWhileValidating(Hook):
    def before_val_iter(self, runner, batch_idx, data_batch=None):
        os.killpg(os.getpid(), signal.SIGTERM)
        time.sleep(1000)


class _ThisModule:
    """A config's entry that makes the ranks' processes import this module, and so register its hooks."""

    def __reduce__(self):
        return _nothing, ()


def _nothing():
    return None


def hooks(*settings):
    return {'custom_hooks': list(settings), 'imported': _ThisModule()}


@pytest.mark.core
def test_work_on_rank_zero_waits_for_no_other_rank(tmp_path):
    assert run_processes(tmp_path, {**SHORT, **hooks(dict(type='CollectivesOnRankZero'))}, 2) == [0, 0]
    assert [json.loads((tmp_path / f'found{rank}').read_text()) for rank in (0, 1)] == [[[0], [0, 1]]] * 2


@pytest.mark.core
def test_a_rank_in_a_collective_ends_with_the_failed_ranks_message(tmp_path):
    assert run_processes(tmp_path, sabotage(1, 'fail', rank=1), 2) == [1, 1]
    assert (tmp_path / 'error0.txt').read_text() == "rank 1 ended the run: RuntimeError('sabotage')"


def test_a_rank_that_would_wait_for_ever_is_ended(tmp_path):
    changes = hooks(dict(type='Stuck'), dict(type='Saboteur', at=0, action='fail', rank=1))
    assert run_processes(tmp_path, changes, 2) == [1, 1]


def test_a_stop_of_one_rank_between_phases_stops_all(tmp_path):
    assert run_processes(tmp_path, {**SHORT, **sabotage('pretrain/result.json', 'SIGTERM')}, 2) == [143, 143]


@pytest.mark.parametrize('ranks', [1, 2])
def test_a_stop_does_not_wait_for_a_validation_and_loses_no_step(tmp_path, ranks):
    changes = {'train_cfg.val_interval': 3, 'default_hooks.checkpoint.interval': 0}
    assert run_processes(tmp_path, {**changes, **hooks(dict(type='StoppedWhileValidating'))}, ranks) == [143] * ranks
    assert (tmp_path / 'pretrain/iter_3.pth').exists()


@pytest.mark.parametrize(
    'compiled',
    [pytest.param(None, marks=pytest.mark.core), pytest.param(dict(backend='aot_eager'), marks=pytest.mark.families)],
    ids=['eager', 'compiled'],
)
def test_with_sync_bn_two_ranks_take_the_steps_of_one_with_their_joint_batch(tmp_path, compiled):
    step = dict(iters=2, freeze_bn='none', separate_domains=True, pool_ranks=True)
    changes = {f'train_cfg.{phase}': step for phase in ('pretrain', 'warmup', 'stage')}
    changes |= {**ONE_STAGE, 'model.decode_head.dropout_ratio': 0, 'optim_wrapper.optimizer.type': 'SGD'}
    changes |= {f'model.{part}.norm_cfg': dict(type='SyncBN') for part in ('backbone', 'decode_head')}
    changes |= {'model.distance_loss': dict(_delete_=True, mode='authors'), 'train_cfg.stage.lr': 1e-2}
    train(smoke_config(tmp_path / 'one', changes))
    changes |= {'train_dataloader.batch_size': 1, 'target_dataloader.batch_size': 1, 'compile': compiled}
    assert run_processes(tmp_path / 'two', changes, 2) == [0, 0]
    torch.testing.assert_close(weights(tmp_path / 'two'), weights(tmp_path / 'one'), atol=1e-3, rtol=1e-2)


def test_a_rehearsal_runs_on_the_launchers_ranks():
    lengths = ['--cfg-options', 'train_cfg.num_stages=1', 'train_cfg.stage.iters=1000']
    words = [ROOT / 'tools/dist_rehearse.sh', config_path('cag/smoke.py'), 2, '--json', *lengths]
    found = json.loads(command(*words, PORT=free_port()))['rehearsal']
    assert found['ranks'] == 2
    assert found['seconds'] > 900 * found['step_seconds'] > 0
    assert not list(Path('work_dirs').iterdir())

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import (
    ONE_STAGE,
    PHASES,
    PLUS,
    ROOT,
    command,
    free_port,
    run_processes,
    sabotage,
    same_weights,
    smoke_config,
    summary,
    train,
)

from mmseg_cag import config_path
from mmseg_cag.storage.files import read_arrays
from mmseg_cag.storage.pseudo_labels import read_pseudo_labels

KEEP = {'custom_hooks': [dict(type='KeepEachRanksWeights')]}


@pytest.mark.parametrize('ranks', [2, 4])
def test_anchors_and_labels_do_not_depend_on_the_ranks(tmp_path, finished_run, ranks):
    """Seven source images do not divide, and of three target images one rank gets none."""
    changes = {
        **ONE_STAGE,
        'load_from': str(finished_run / 'stage3/model.pth'),
        'train_cfg.pretrain': None,
        'train_cfg.warmup': None,
        'train_cfg.stage': dict(iters=None, epochs=8),
        'target_dataloader.dataset.dataset.count': 3,
        'default_hooks.anchors.thresholds': dict(type='ClassThresholds'),
    }
    train(smoke_config(tmp_path / 'one', changes))
    assert run_processes(tmp_path / 'many', changes, ranks) == [0] * ranks
    one, many = (read_arrays(tmp_path / name / 'stage1/anchors.npz') for name in ('one', 'many'))
    assert one['counts'].tolist() == many['counts'].tolist()
    assert one['counts'].sum() == 7 * 24 * 32
    np.testing.assert_allclose(one['anchors'], many['anchors'], atol=1e-6)
    assert read_arrays(tmp_path / 'many/stage1/labelling.npz')['pairs'].sum() == 3 * 24 * 32
    for index in range(3):
        one, many = (
            read_pseudo_labels(tmp_path / name / f'stage1/pseudo_labels/000{index}.png.png') for name in ('one', 'many')
        )
        assert (one != many).mean() < 0.005
    assert [summary(tmp_path / name)['phases'][0]['iters'] for name in ('one', 'many')] == [12, 12 // ranks]
    assert summary(tmp_path / 'one')['initial'] == summary(tmp_path / 'many')['initial']


@pytest.mark.parametrize(
    'changes',
    [
        PLUS,
        {
            'optim_wrapper.type': 'AmpOptimWrapper',
            'optim_wrapper.accumulative_counts': 3,
            'activation_checkpointing': 'backbone',
        },
        {'default_hooks.anchors': dict(relative_margin=100, prob_threshold=1), 'model.backbone.with_cp': True},
    ],
    ids=['plus', 'amp', 'nothing active'],
)
def test_weights_stay_equal_on_all_ranks(tmp_path, changes):
    assert run_processes(
        tmp_path, {**changes, **KEEP, 'train_cfg.num_stages': 2, 'train_cfg.pretrain.iters': 4}, 2
    ) == [0, 0]
    for phase in PHASES[:4]:
        first, second = (torch.load(tmp_path / f'{phase}_rank{rank}.pt') for rank in (0, 1))
        assert same_weights(first, second), phase
        assert any('discriminator' in key for key in first) == (phase == 'warmup')


def test_one_failing_rank_ends_the_others_and_fewer_ranks_resume(tmp_path):
    changes = {**ONE_STAGE, 'train_cfg.warmup': dict(iters=None, epochs=4), 'train_cfg.pretrain.iters': 2}
    assert run_processes(tmp_path, {**changes, **sabotage(5, 'fail', rank=1)}, 2) == [1, 1]
    train(smoke_config(tmp_path, {**changes, 'resume': True}))
    assert [phase['iters'] for phase in summary(tmp_path)['phases']] == [2, 10, 4]
    assert not (tmp_path / 'warmup/iter_4.pth').exists()  # two steps of four images were four steps of two


def test_sigterm_to_one_rank_saves_and_stops_all(tmp_path):
    assert run_processes(tmp_path, {'default_hooks.checkpoint.interval': 0, **sabotage(2, 'SIGTERM', rank=1)}, 2) == [
        143,
        143,
    ]
    assert (tmp_path / 'pretrain/iter_3.pth').exists()


def test_ranks_that_do_not_share_the_work_dir_are_told(tmp_path):
    assert run_processes([tmp_path / 'a', tmp_path / 'b'], {}, 2) == [1, 1]
    for path in ('a/error0.txt', 'b/error1.txt'):
        assert 'Ranks [1] do not share the work dir' in (tmp_path / path).read_text()


def test_launch_scripts_as_two_nodes_on_loopback(tmp_path):
    config, work_dir, port = config_path('cag/smoke.py'), tmp_path / 'a run', free_port()

    def node(rank):
        words = [
            ROOT / 'tools/dist_train.sh',
            config,
            1,
            '--work-dir',
            work_dir,
            '--cfg-options',
            'train_cfg.num_stages=1',
        ]
        return command(*words, NNODES='2', NODE_RANK=str(rank), PORT=port, MASTER_ADDR='127.0.0.1')

    with ThreadPoolExecutor() as pool:
        assert 'GPU number: 2' in list(pool.map(node, (0, 1)))[0]
    printed = command(ROOT / 'tools/dist_test.sh', config, work_dir / 'stage1/model.pth', 2, PORT=free_port())
    assert f'mIoU: {summary(work_dir)["phases"][-1]["metrics"]["mIoU"]:.4f}' in printed


@pytest.mark.parametrize(
    ('tool', 'arguments'), [('train', ['my config.py', '--resume']), ('test', ['my config.py', 'a.pth'])]
)
def test_slurm_scripts_pass_their_arguments_to_srun(tmp_path, tool, arguments):
    (tmp_path / 'srun').write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (tmp_path / 'srun').chmod(0o755)
    path = f'{tmp_path}:{shutil.which("bash").removesuffix("/bash")}:/usr/bin'
    words = command(
        ROOT / f'tools/slurm_{tool}.sh', 'gpu', 'job', *arguments, GPUS='8', SRUN_ARGS='-t 5', PATH=path
    ).splitlines()
    assert words[:5] == ['-p', 'gpu', '--job-name=job', '--gres=gpu:4', '--ntasks=8']
    assert words[-9:] == [
        '-t',
        '5',
        sys.executable,
        '-u',
        str(ROOT / f'tools/{tool}.py'),
        *arguments,
        '--launcher',
        'slurm',
    ]
    assert subprocess.run([ROOT / f'tools/slurm_{tool}.sh'], capture_output=True).returncode == 2

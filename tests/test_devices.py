"""GPUs, Apple's MPS, Windows and old stacks, as far as they can be played on a CPU."""

import contextlib
import gc
import io
import os
import pickle
import subprocess
import sys
import types
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import (
    ONE_STAGE,
    PLUS,
    SHORT,
    command,
    log_text,
    paired,
    run_processes,
    same_weights,
    save,
    smoke_config,
    smoke_model,
    train,
    weights,
)
from mmengine.hooks import Hook
from mmengine.logging import HistoryBuffer
from mmengine.structures import PixelData
from mmseg.registry import MODELS
from mmseg.structures import SegDataSample
from pretend_gpu import DEVICE, DeviceFault, PretendGPU, on_device
from test_resume import Payload

from mmseg_cag import CAGError, config_path
from mmseg_cag.cli import main
from mmseg_cag.compat.safe_loading import load_listed
from mmseg_cag.engine import CAGRunner, CudnnBenchmarkHook
from mmseg_cag.engine.recovery.loading import _pinnable, load
from mmseg_cag.engine.running import loop, precision
from mmseg_cag.engine.running.batches import Batches, Stream
from mmseg_cag.equations.windows import Windows
from mmseg_cag.methods.cag.labeller import Labeller
from mmseg_cag.models import Needs

FAULTS = {
    'mixes devices': lambda step: (step.source.logits * torch.ones(6, 1, 1)).mean(),
    'float64': lambda step: step.source.logits.double().mean().float(),
    'no deterministic CUDA kernel': lambda step: F.nll_loss(
        step.source.log_probabilities, step.source.labels, ignore_index=255
    ),
    'read': lambda step: step.source.logits.mean() * step.source.logits.max().item() * 0,
}


@MODELS.register_module()
class PlantedFault:
    needs = Needs()

    def __init__(self, kind):
        self.kind = kind

    def __call__(self, step):
        return FAULTS[self.kind](step)


def reads_by_step(work_dir, changes, monkeypatch):
    """Train on the pretend GPU. Returns {(phase, step from 1): reads from the device}."""
    monkeypatch.setattr('mmengine.device.utils.DEVICE', str(DEVICE))
    cfg = smoke_config(
        work_dir, {'default_hooks.checkpoint.interval': 0, 'default_hooks.logger.interval': 4, **changes}
    )
    gpu, reads = PretendGPU(), {}

    class Count(Hook):
        priority = 'LOWEST'

        def before_train_epoch(self, runner):
            gpu.reads = 0

        def after_train_iter(self, runner, batch_idx, data_batch=None, outputs=None):
            progress = runner.train_loop.progress
            reads[progress.running['name'], progress.step + 1], gpu.reads = gpu.reads, 0

    with gpu:
        runner = CAGRunner.from_cfg(cfg)
        runner.register_hook(Count())
        assert runner.train().anchors.device == DEVICE
    return reads


DACS = dict(
    teacher=dict(type='BatchQualityTeacher', batch_statistics=False),
    augment=dict(jitter=dict(type='HSVJitterAndBlur')),
    losses=dict(masked_consistency=dict(patch=16), thing_features=0.1),
)
RELEASED = dict(
    teacher=dict(type='BatchQualityTeacher', ignore_top=0.1),
    augment=dict(mix=dict(type='ClassMix'), jitter=dict(type='HSVJitterAndBlur')),
    losses=dict(masked=dict(type='MaskedImageConsistency', with_source=True), output_adversarial=dict(maps='entropy')),
)
CBST = {'default_hooks.anchors': dict(use_anchors=False, balance=dict(type='ClassBalancedLabels'))}
CBST['train_cfg.stage.losses'] = dict(_delete_=True, target_ce_prob=1)


@pytest.mark.parametrize(
    'changes',
    [
        ONE_STAGE,
        {**PLUS, 'optim_wrapper.clip_grad': dict(max_norm=1)},
        {**CBST, 'train_cfg.num_stages': 3, 'train_cfg.stage2': DACS, 'train_cfg.stage3': RELEASED},
    ],
    ids=['paper', 'plus', 'methods'],
)
def test_a_run_obeys_a_gpus_rules_and_reads_once_on_logging_steps(tmp_path, monkeypatch, changes):
    reads = reads_by_step(tmp_path, {**changes, 'train_cfg.pretrain.iters': 8}, monkeypatch)
    assert len(reads) >= 16
    assert reads == {(phase, step): int(step % 4 == 0) for phase, step in reads}


@pytest.mark.parametrize('kind', FAULTS)
def test_the_pretend_gpu_finds_a_planted_fault(tmp_path, monkeypatch, kind):
    changes = {'train_cfg.num_stages': 0, 'train_cfg.warmup': None, 'val_dataloader': None}
    changes['train_cfg.pretrain'] = dict(iters=2, losses=dict(fault=dict(type='PlantedFault', kind=kind)))
    if kind == 'read':
        assert reads_by_step(tmp_path, changes, monkeypatch) == {('pretrain', 1): 1, ('pretrain', 2): 2}
    else:
        with pytest.raises(DeviceFault, match=kind):
            reads_by_step(tmp_path, changes, monkeypatch)


def test_a_non_finite_loss_between_log_lines_stops_the_next_checkpoint(tmp_path):
    changes = {
        'train_cfg.pretrain.lr': 1e30,
        'default_hooks.logger.interval': 50,
        'default_hooks.checkpoint.interval': 5,
    }
    with pytest.raises(CAGError, match='Non-finite loss_source_ce at iteration 2 of pretrain'):
        train(smoke_config(tmp_path, changes))
    assert not list(tmp_path.rglob('*.pth'))


@pytest.mark.core
def test_image_pooling_trains_at_a_batch_of_one():
    head = dict(
        _delete_=True, type='ASPPHead', in_channels=32, in_index=1, channels=8, num_classes=6, norm_cfg=dict(type='BN')
    )
    train(
        smoke_config(
            'run',
            {
                **SHORT,
                'model.decode_head': head,
                'train_dataloader.batch_size': 1,
                'train_cfg.pretrain.freeze_bn': 'backbone',
            },
        )
    )
    state = weights('run', 'pretrain')
    assert state['decode_head.image_pool.1.bn.running_mean'].abs().min() > 0
    assert state['decode_head.bottleneck.bn.num_batches_tracked'] == 2


def test_two_ranks_double_the_rate_and_need_no_shared_current_directory(tmp_path):
    changes = {
        'auto_scale_lr': dict(enable=True, base_batch_size=2),
        'train_cfg.warmup': None,
        'train_cfg.num_stages': 0,
    }
    changes['train_cfg.pretrain'] = dict(iters=None, epochs=4, power=0)
    Path('.dist_test').write_text('in the way of any folder of this name')
    assert run_processes(tmp_path / 'run', changes, 2) == [0, 0]
    text = log_text(tmp_path / 'run')
    assert 'Phase pretrain: 5 iterations, effective batch 4 source images on 2 ranks, learning rate 0.02' in text
    assert 'lr: 2.0000e-02' in text


def test_a_resume_reads_each_checkpoint_once(tmp_path, monkeypatch):
    changes = {**SHORT, 'train_cfg.stage.iters': 3}
    train(smoke_config(tmp_path, changes))
    (tmp_path / 'stage1/model.pth').unlink()
    opened, read = [], loop.read_checkpoint
    monkeypatch.setattr(loop, 'read_checkpoint', lambda path: opened.append(path.name) or read(path))
    train(smoke_config(tmp_path, {**changes, 'resume': True}))
    assert opened == ['iter_2.pth', 'model.pth']


def test_pinning_reaches_images_and_labels(tmp_path, monkeypatch):
    domains = CAGRunner.from_cfg(smoke_config(tmp_path, {'train_dataloader.pin_memory': True})).train_loop.domains
    pinned = []
    monkeypatch.setattr(torch.Tensor, 'pin_memory', lambda self: pinned.append(self.dtype) or self)
    with load(Batches([Stream(domains.source, 0, 1)], 0, 1), [0], pin_memory=domains.pin_memory) as batches:
        assert len(next(batches)['inputs']) == 1  # torch pins only where there is an accelerator
    torch.utils.data._utils.pin_memory.pin_memory(_pinnable(Batches([Stream(domains.source, 0, 1)], 0, 1)[0]))
    assert sorted(map(str, pinned)) == ['torch.int64', 'torch.uint8']


@pytest.mark.parametrize(('ratio', 'warned'), [(1.3, True), (0.5, False)])
def test_amp_says_so_when_it_is_slower(tmp_path, monkeypatch, ratio, warned):
    monkeypatch.setattr(precision, '_seconds', lambda model, images, dtype: ratio if dtype else 1)
    train(smoke_config(tmp_path, {**SHORT, 'optim_wrapper.type': 'AmpOptimWrapper', 'train_cfg.num_stages': 0}))
    assert ('--amp may make this run slower' in log_text(tmp_path)) == warned


def test_mps_keeps_the_plain_memory_layout(monkeypatch):
    model = smoke_model()
    monkeypatch.setattr('mmseg_cag.models.network.FeatureSegmentor.device', torch.device('mps'))
    model.use_fast_paths()
    assert model.backbone.conv1.weight.is_contiguous()
    assert model._laid_out(torch.zeros(1, 3, 4, 4)).is_contiguous()


def test_batches_can_go_to_a_spawned_worker(tmp_path):
    domains = CAGRunner.from_cfg(smoke_config(tmp_path)).train_loop.domains
    batches = Batches([Stream(domains.source, 0, 1), Stream(domains.target, 0, 1)], 0, 1)
    assert torch.equal(pickle.loads(pickle.dumps(batches))[3]['inputs'][1], batches[3]['inputs'][1])


@pytest.mark.core
@pytest.mark.parametrize('zipped', [True, False])
def test_the_loader_for_old_torch_reads_mmengines_checkpoints_and_runs_no_code(zipped):
    content = {
        'state_dict': smoke_model().state_dict(),
        'loss': HistoryBuffer([1.0, 3.0], [1, 1]),
        'best': np.float32(2),
    }
    torch.save(content, 'stock.pth', _use_new_zipfile_serialization=zipped)
    loaded = load_listed(Path('stock.pth'))
    torch.testing.assert_close(loaded['state_dict'], content['state_dict'])
    assert loaded['loss'].statistics('mean') == loaded['best'] == 2
    torch.save({'meta': Payload(os.mkdir, 'ran')}, 'bad.pth', _use_new_zipfile_serialization=zipped)
    with pytest.raises(pickle.UnpicklingError, match='mkdir'):
        load_listed(Path('bad.pth'))
    assert not Path('ran').exists()


@pytest.mark.parametrize('words', [['--help'], ['env'], ['init', '-h']])
def test_help_and_env_load_no_torch(words):
    for program in (['-m', 'mmseg_cag'], [Path(sys.executable).with_name('mmseg-cag')]):
        done = subprocess.run([sys.executable, '-X', 'importtime', *program, *words], capture_output=True, text=True)
        assert done.returncode == 0
        assert 'mmseg_cag.cli' in done.stderr
        assert 'torch' not in done.stderr


def test_broken_compiled_ops_are_named_and_stop_nothing(tmp_path):
    import mmcv

    (tmp_path / 'site/mmcv').mkdir(parents=True)
    for path in Path(mmcv.__file__).parent.iterdir():
        (tmp_path / 'site/mmcv' / path.name).symlink_to(path)
    (tmp_path / 'site/mmcv/_ext.so').write_text('built for another torch')
    environment = {**os.environ, 'PYTHONPATH': str(tmp_path / 'site')}
    done = subprocess.run([sys.executable, '-m', 'mmseg_cag', 'env'], env=environment, capture_output=True, text=True)
    assert "problem: mmcv's compiled ops do not load" in done.stdout
    assert 'No faults' in command(
        sys.executable, '-m', 'mmseg_cag', 'check', config_path('cag/smoke.py'), **environment
    )


def test_a_terminal_gets_one_line_and_the_log_file_all(tmp_path):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    with contextlib.redirect_stdout(terminal):
        train(smoke_config(tmp_path, {'train_cfg.num_stages': 0, 'train_cfg.warmup': None}))
    shown = terminal.getvalue()
    assert shown.count('\n') < 12
    assert 'Finished. Scores by phase' in shown
    assert ' eta: ' in shown or ' left' in shown
    assert 'Iter(train)' in log_text(tmp_path)
    assert 'CAGSegmentor' in log_text(tmp_path)


def test_the_pair_and_predict_obey_a_gpus_rules(tmp_path, monkeypatch):
    changes = {**SHORT, **paired(tmp_path, adapter_rank=2), 'default_hooks.views': None, 'train_cfg.stage.iters': 4}
    reads = reads_by_step(tmp_path / 'run', changes, monkeypatch)
    assert [reads['stage1', step] for step in (2, 3)] == [0, 0]
    save(Path('new/0.png'), np.random.default_rng(0).integers(256, size=(48, 64, 3), dtype=np.uint8))
    with PretendGPU() as gpu:
        assert main(['predict', str(tmp_path / 'run'), 'new', '--out', 'gpu', '--probabilities']) == 0
    assert gpu.reads
    monkeypatch.setattr('mmengine.device.utils.DEVICE', 'cpu')
    assert main(['predict', str(tmp_path / 'run'), 'new', '--out', 'cpu']) == 0
    assert Path('gpu/labels/0.png').read_bytes() == Path('cpu/labels/0.png').read_bytes()


@pytest.mark.parametrize(
    ('test_cfg', 'shrunk'),
    [(dict(mode='whole'), 1), (dict(mode='slide', crop_size=(32, 32), stride=(24, 24)), 1), (dict(mode='whole'), 2)],
    ids=['windows', 'slide', 'shrunk'],
)
def test_a_scenes_logits_stay_off_the_device(monkeypatch, test_cfg, shrunk):
    monkeypatch.setattr('mmseg_cag.models.network.WHOLE_PIXELS', 40 * 40)
    monkeypatch.setattr('mmseg_cag.models.network.LARGE_WINDOWS', Windows((32, 32), (8, 8)))
    model, image = smoke_model(test_cfg=test_cfg).eval(), torch.rand(3, 64 // shrunk, 64 // shrunk) * 255

    def logits():
        sample = SegDataSample(metainfo=dict(ori_shape=(64, 64)))
        return model.val_step(dict(inputs=[image], data_samples=[sample]))[0].seg_logits.data

    with torch.no_grad():
        right = logits()
        with PretendGPU():
            assert on_device(model.to(DEVICE).anchors)
            found = logits()
    assert not on_device(found)
    torch.testing.assert_close(found, right)


def test_a_tile_leaves_its_scenes_labels_behind():
    model, sent = smoke_model(), []
    model.data_preprocessor.register_forward_pre_hook(lambda _, given: sent.extend(given[0]['data_samples']))
    sample = SegDataSample(gt_sem_seg=PixelData(data=torch.zeros(1, 64, 64).long()))
    tile = Labeller(model).images(dict(inputs=torch.zeros(3, 64, 64), data_samples=sample), (slice(8), slice(16)))
    assert (tile.shape, [sample.keys() for sample in sent]) == ((1, 3, 8, 16), [[]])


def test_a_finished_phase_frees_its_memory_without_a_garbage_collection(tmp_path):
    held = []

    class Watch(Hook):
        def before_phase(self, runner, phase):
            assert not any(state() is not None for state in held)

        def after_train_epoch(self, runner):
            states = (state for optimizer in runner.optim_wrapper.optimizers for state in optimizer.state.values())
            held.extend(weakref.ref(state['exp_avg']) for state in states)

    runner = CAGRunner.from_cfg(smoke_config(tmp_path, SHORT))
    runner.register_hook(Watch())
    gc.disable()
    try:
        runner.train()
    finally:
        gc.enable()
    assert len(held) > 3 * 20  # the weights of three phases


def test_a_forked_worker_does_not_collect_its_parents_garbage():
    class Trainer:
        pass

    class Collecting:
        def __getitem__(self, index):
            gc.collect()
            return alive() is not None

    gc.disable()
    try:
        garbage = Trainer()
        garbage.cycle, alive = garbage, weakref.ref(garbage)
        del garbage
        with load(Collecting(), [0], num_workers=1) as items:
            assert list(items) == [True]
    finally:
        gc.enable()
    assert not Collecting()[0]


def test_cudnn_tunes_only_for_the_first_few_sizes(monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, 'benchmark', True)
    model, hook, tuned = smoke_model().eval(), CudnnBenchmarkHook(sizes=2), []
    hook.before_run(types.SimpleNamespace(model=model))
    for side, training in ((8, False), (9, False), (10, False), (8, False), (10, True), (11, False)):
        model.train(training).data_preprocessor(dict(inputs=[torch.zeros(3, side, side)]))
        tuned.append(torch.backends.cudnn.benchmark)
    hook.after_run(None)
    assert [*tuned, torch.backends.cudnn.benchmark] == [True, True, False, True, True, False, True]


@pytest.mark.core
def test_deterministic_mode_sets_cublas_up(tmp_path, monkeypatch):
    monkeypatch.setattr(os, 'environ', {key: value for key, value in os.environ.items() if 'CUBLAS' not in key})
    monkeypatch.setattr(torch, 'use_deterministic_algorithms', lambda mode: None)
    monkeypatch.setattr(torch.backends.cudnn, 'deterministic', False)
    CAGRunner.from_cfg(smoke_config(tmp_path))
    assert 'CUBLAS_WORKSPACE_CONFIG' not in os.environ
    CAGRunner.from_cfg(smoke_config(tmp_path, {'randomness.deterministic': True}))
    assert os.environ['CUBLAS_WORKSPACE_CONFIG'] == ':4096:8'


def test_a_first_phase_trains_batch_norm_that_has_no_statistics(tmp_path):
    changes = {'train_cfg.pretrain': None, 'train_cfg.warmup.iters': 3, 'train_cfg.num_stages': 0}
    train(smoke_config(tmp_path / 'run', changes))
    right = weights(tmp_path / 'run')
    assert {int(count) for key, count in right.items() if key.endswith('num_batches_tracked')} == {3}
    (tmp_path / 'run/warmup/model.pth').unlink()
    train(smoke_config(tmp_path / 'run', {**changes, 'resume': True}))
    assert same_weights(weights(tmp_path / 'run'), right)
    train(smoke_config(tmp_path / 'told', {**changes, 'train_cfg.warmup.freeze_bn': 'all'}))
    assert 'have no statistics yet' in log_text(tmp_path / 'told')
    train(smoke_config(tmp_path / 'loaded', {**changes, 'load_from': str(tmp_path / 'run/warmup/model.pth')}))
    assert weights(tmp_path / 'loaded')['backbone.bn1.num_batches_tracked'] == 3

"""GTA5, SYNTHIA and Cityscapes, on generated files in their formats."""

import json
from pathlib import Path
from unittest import mock

import cv2
import numpy as np
import pytest
import torch
from helpers import PHASES, PLAIN, make_config, save, summary, train
from matplotlib import pyplot
from mmengine.runner import Runner
from mmseg.evaluation import IoUMetric
from mmseg.registry import DATASETS, METRICS
from PIL import Image

from mmseg_cag import config_path
from mmseg_cag.cli import main
from mmseg_cag.datasets import GTA5Dataset
from mmseg_cag.storage.files import read_arrays

NAMES = GTA5Dataset.METAINFO['classes']
CITYSCAPES = dict(zip(NAMES, [7, 8, 11, 12, 13, 17, *range(19, 29), 31, 32, 33], strict=True))
SYNTHIA = {
    'road': 3, 'sidewalk': 4, 'building': 2, 'wall': 21, 'fence': 5, 'pole': 7, 'traffic light': 15, 'traffic sign': 9,
    'vegetation': 6, 'terrain': 16, 'sky': 1, 'person': 10, 'rider': 17, 'car': 8, 'truck': 18, 'bus': 19, 'train': 20,
    'motorcycle': 12, 'bicycle': 11,
}  # fmt: skip
MISSING = [9, 14, 16]
TRUTH = np.array([*range(19), 255], np.uint8).reshape(4, 5).repeat(12, 0).repeat(12, 1)


def raw(ids, void):
    return np.array([*(ids[name] for name in NAMES), void], np.uint8)[np.minimum(TRUTH, 19)]


@pytest.fixture
def data(tmp_path, monkeypatch):
    root, random = tmp_path / "the user's data", np.random.default_rng(0)
    monkeypatch.setenv('CAG_DATA', str(root))
    for n in range(2):
        photo = random.integers(256, size=(48, 60, 3), dtype=np.uint8)
        save(root / f'gta/images/{n:05}.png', photo)
        label = Image.fromarray(raw(CITYSCAPES, 34))
        label.putpalette(random.integers(256, size=35 * 3).tolist())
        save(root / f'gta/labels/{n:05}.png', label)
        save(root / f'synthia/RGB/{n:07}.png', photo)
        (root / 'synthia/GT/LABELS').mkdir(parents=True, exist_ok=True)
        instances = random.integers(60000, size=TRUTH.shape)
        cv2.imwrite(
            str(root / f'synthia/GT/LABELS/{n:07}.png'),
            np.dstack([instances * 0, instances, raw(SYNTHIA, 22)]).astype(np.uint16),
        )
        for split in ('train', 'val', 'test'):
            stem = f'{split}/ulm/ulm_{n:06}_000019'
            save(root / f'cityscapes/leftImg8bit/{stem}_leftImg8bit.png', photo)
            save(root / f'cityscapes/gtFine/{stem}_gtFine_labelIds.png', raw(CITYSCAPES, 3))
            save(root / f'cityscapes/gtFine/{stem}_gtFine_color.png', photo)
    return root


@pytest.mark.core
@pytest.mark.parametrize('layout', ['raw', 'raw and converted', 'converted'])
@pytest.mark.parametrize(
    ('kind', 'folder'), [('GTA5', 'gta'), ('Synthia', 'synthia'), ('CityscapesLabelIds', 'cityscapes')]
)
def test_raw_and_converted_folders_give_the_same_labels(data, kind, folder, layout):
    settings = dict(type=f'{kind}Dataset', data_root=str(data / folder), pipeline=PLAIN)
    for entry in DATASETS.build(settings).load_data_list() * (layout != 'raw'):
        path = Path(entry['seg_map_path'])
        save(path.with_name(path.stem.removesuffix('_labelIds') + '_labelTrainIds.png'), TRUTH)
        if layout == 'converted':
            path.unlink()
    expected = np.where(np.isin(TRUTH, MISSING), 255, TRUTH) if kind == 'Synthia' else TRUTH
    assert [item['data_samples'].gt_sem_seg.data[0].tolist() for item in DATASETS.build(settings)] == [
        expected.tolist()
    ] * 2


def test_a_gta5_label_is_fitted_to_its_slightly_different_image(data):
    save(data / 'gta/images/00000.png', np.zeros((50, 61, 3), np.uint8))
    labels = GTA5Dataset(data_root=str(data / 'gta'), pipeline=PLAIN)[0]['data_samples'].gt_sem_seg.data[0]
    assert labels.shape == (50, 61)
    assert labels[6::12, 6::12].flatten().tolist() == [*range(19), 255]


def test_check_counts_pixels_and_lists_every_fault(data, capsys):
    offline = ['--cfg-options', 'model.backbone.init_cfg=None']
    assert main(['check', config_path('cag/synthia2cs.py'), '--json', *offline]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found['source'] == {'images': 2, 'pixels': {name: 288 * (n not in MISSING) for n, name in enumerate(NAMES)}}
    assert (found['target'], found['val']['pixels']['train']) == ({'images': 2}, 288)
    (data / 'gta/labels/00000.png').unlink()
    save(data / 'gta/labels/00001.png', np.full((48, 60), 77, np.uint8))
    cut = next(data.glob('cityscapes/leftImg8bit/train/*/*'))
    cut.write_bytes(cut.read_bytes()[:-200])
    assert main(['check', config_path('cag/gta2cs.py')]) == 1
    faults = [line for line in capsys.readouterr().out.splitlines() if line.startswith('fault')]
    for fault, words in zip(
        faults, ['00000.png is missing', '00001.png: unknown label value 77', f'{cut}: truncated'], strict=True
    ):
        assert words in fault
    (data / 'gta/images/00000.png').unlink()
    assert main(['train', config_path('cag/gta2cs.py'), '--cfg-options', 'model.backbone.depth=50']) == 1
    assert '2 faults' in capsys.readouterr().err


@pytest.mark.parametrize('name', ['gta2cs', 'synthia2cs'])
def test_the_real_configs_run_every_phase(data, tmp_path, name):
    lengths = {f'train_cfg.{phase}.iters': 1 for phase in ('pretrain', 'warmup', 'stage')}
    # The authors' anchors need correct predictions, of which one step gives none.
    small = {'model.backbone.init_cfg': None, 'default_hooks.anchors.anchor_mean': 'pixels'}
    cfg = make_config(f'cag/{name}.py', tmp_path / 'run', {**lengths, **small})
    for dataset in (cfg.train_dataloader.dataset, cfg.target_dataloader.dataset.dataset):
        dataset.pipeline[2].scale, dataset.pipeline[3].crop_size = (128, 128), (32, 64)
    train(cfg)
    phases = summary(tmp_path / 'run')['phases']
    assert [phase['name'] for phase in phases] == PHASES
    assert {'mIoU', 'mIoU16', 'mIoU13', 'mIoU13_dropped', 'IoU.road'} <= set(phases[-1]['metrics'])
    absent = np.flatnonzero(~read_arrays(tmp_path / 'run/stage3/anchors.npz')['present']).tolist()
    assert absent == (MISSING if name == 'synthia2cs' else [])
    assert ('IoU.truck' in phases[-1]['metrics']) == (name == 'gta2cs')
    for path in (tmp_path / 'run').glob('*/model.pth'):
        path.unlink()  # 240 MB each


def test_the_confusion_matrix_tool_counts_19_classes(data, monkeypatch):
    for n in range(2):
        save(Path(f'predictions/{n}.png'), np.minimum(TRUTH, 18))
    axes = mock.MagicMock()
    for name in ('subplots', 'colorbar', 'savefig', 'show'):  # the real figure has 100 megapixels
        monkeypatch.setattr(pyplot, name, mock.MagicMock(return_value=(axes, axes) if name == 'subplots' else axes))
    assert main(['tool', 'confusion_matrix', config_path('cag/gta2cs.py'), 'predictions', 'matrix']) == 0
    assert axes.imshow.call_args.args[0].tolist() == (100 * np.eye(19)).tolist()


def test_the_test_server_gets_label_ids(data):
    cfg = make_config(
        'cag/gta2cs_test_server.py', 'run', {'test_evaluator.output_dir': 'out', 'model.backbone.depth': 50}
    )
    runner = Runner.from_cfg(cfg)
    runner.model.decode_head.conv_seg.bias.data[NAMES.index('bus')] = 1e9
    assert runner.test() == {}
    assert np.unique(Image.open('out/ulm_000001_000019_leftImg8bit.png')).tolist() == [28]


@pytest.mark.core
@pytest.mark.parametrize('seed', range(3))
def test_scores_equal_mmsegs_and_a_plain_count(seed):
    torch.manual_seed(seed)
    truth = torch.randint(18 + seed % 2, (2, 1, 30, 30))
    predicted = torch.where(torch.rand(truth.shape) < 0.6, truth, torch.randint(18, truth.shape))
    truth[0, 0, :3] = 255
    samples = [{'gt_sem_seg': {'data': t}, 'pred_sem_seg': {'data': p}} for t, p in zip(truth, predicted, strict=True)]

    def score(metric):
        metric.dataset_meta = {'classes': NAMES}
        metric.process({}, samples)
        return metric.evaluate(2)

    def mean_iou(left_out, drop=()):
        pairs = [
            pair
            for pair in zip(truth.flatten().tolist(), predicted.flatten().tolist(), strict=True)
            if not {255, *drop} & set(pair)
        ]
        unions = {c: sum(c in pair for pair in pairs) for c in range(19) if c not in left_out}
        return pytest.approx(
            np.mean([100 * pairs.count((c, c)) / union for c, union in unions.items() if union]), abs=0.006
        )

    ours, theirs = score(METRICS.build(make_config('cag/gta2cs.py', '').val_evaluator)), score(IoUMetric())
    assert {key: ours[key] for key in theirs} == pytest.approx(theirs, abs=0.011)
    not_in_13 = [*MISSING, 3, 4, 5]
    assert [ours['mIoU16'], ours['mIoU13'], ours['mIoU13_dropped']] == [
        mean_iou(MISSING),
        mean_iou(not_in_13),
        mean_iou(not_in_13, not_in_13),
    ]
    assert score(METRICS.build(make_config('cag/synthia2cs.py', '').val_evaluator))['mIoU'] == ours['mIoU16']

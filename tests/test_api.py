"""Start from a trained model, spend a few labels, ship the result; from the shell and from Python."""

import html
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    BLOB_CLASSES,
    BLOB_FOLDERS,
    PLAIN,
    SHORT,
    blobs,
    lay_out_blobs,
    make_config,
    save,
    smoke_config,
    summary,
)
from mmengine.config import Config
from mmengine.registry import init_default_scope
from mmseg.apis import inference_model, init_model
from mmseg.registry import DATASETS, MODELS

import mmseg_cag
from mmseg_cag import CAGError
from mmseg_cag.api.exporting import stock_model
from mmseg_cag.api.initialising import init
from mmseg_cag.cli import main
from mmseg_cag.config_files import config_text
from mmseg_cag.datasets.generated import draw_scene
from mmseg_cag.datasets.transforms import load_label
from mmseg_cag.engine.running.batches import Stream
from mmseg_cag.formats.annotations.labelme import labelme_page
from mmseg_cag.storage.pseudo_labels import write_pseudo_labels

BRIEF = [
    '--cfg-options',
    'train_cfg.num_stages=1',
    'train_cfg.stage.iters=2',
    'train_cfg.warmup.iters=100',
    'randomness.seed=0',
]


def accuracy(model, image, labels):
    return (inference_model(model, image[..., ::-1].copy()).pred_sem_seg.data[0].numpy() == labels).mean()


@pytest.fixture(scope='module')
def plain_model(tmp_path_factory):
    """A stock config, its data, and weights that a plain loop trained on blobs."""
    init_default_scope('mmseg')
    root = tmp_path_factory.mktemp('plain')
    for index in range(8):
        save(root / f'images/{index}.png', blobs(index)[0])
        save(root / f'labels/{index}.png', blobs(index)[1])
    network = stock_model(smoke_config('unused', {'model.decode_head.num_classes': 3}).to_dict()['model'])
    folders = dict(img_path=str(root / 'images'), seg_map_path=str(root / 'labels'))
    steps = [*PLAIN[:2], dict(type='RandomCrop', crop_size=(64, 64)), PLAIN[2]]
    dataset = dict(
        type='BaseSegDataset',
        img_suffix='.png',
        metainfo=dict(classes=BLOB_CLASSES),
        data_prefix=folders,
        pipeline=steps,
    )
    optimiser = dict(type='OptimWrapper', optimizer=dict(type='AdamW', lr=0.01))
    settings = dict(
        default_scope='mmseg',
        model=network,
        train_dataloader=dict(dataset=dataset),
        test_pipeline=PLAIN,
        optim_wrapper=optimiser,
    )
    (root / 'mine.py').write_text(config_text(settings))
    torch.manual_seed(0)
    model = MODELS.build(Config(settings).model)
    optimizer, items = torch.optim.AdamW(model.parameters(), 0.01), list(DATASETS.build(dataset))
    data = model.data_preprocessor({key: [item[key] for item in items] for key in items[0]}, True)
    for _ in range(60):
        optimizer.zero_grad()
        model.parse_losses(model(**data, mode='loss'))[0].backward()
        optimizer.step()
    torch.save(
        {
            'state_dict': model.state_dict(),
            'meta': {'dataset_meta': {'classes': BLOB_CLASSES, 'palette': [[0] * 3] * 3}},
        },
        root / 'mine.pth',
    )
    return root


@pytest.mark.parametrize('source', ['there', 'free', 'gone'])
def test_a_plain_model_adapts_to_negatives_and_loads_in_its_own_config(plain_model, capsys, source):
    for index in range(6):
        save(Path(f'target/{index}.png'), 255 - blobs(100 + index)[0])
    text = (plain_model / 'mine.py').read_text()
    Path('mine.py').write_text(text.replace(str(plain_model), 'gone') if source == 'gone' else text)
    words = ['adapt', 'mine.py', str(plain_model / 'mine.pth'), '--target-images', 'target', '--work-dir', 'run']
    words += ['--source-free'] * (source == 'free')
    assert main([*words, *BRIEF]) == 0
    assert ('model-labelled from this view: negative' in capsys.readouterr().err) == (source != 'there')
    image, labels = 255 - blobs(200)[0], blobs(200)[1]
    before, after = (init_model('mine.py', str(path), 'cpu') for path in (plain_model / 'mine.pth', 'run/adapted.pth'))
    assert type(after).__name__ == 'EncoderDecoder'
    assert accuracy(before, image, labels) < 0.6
    assert accuracy(after, image, labels) > 0.85
    if source == 'free':
        assert main(words) == 1
        assert 'already holds a run' in capsys.readouterr().err
        assert main([*words, '--resume', *BRIEF]) == 0


def test_the_given_weights_outlast_an_adaptation_that_harms(plain_model):
    lay_out_blobs()
    words = [
        'adapt',
        plain_model / 'mine.py',
        plain_model / 'mine.pth',
        '--target-images',
        'target',
        '--work-dir',
        'run',
        '--effort=quick',
    ]
    assert (
        main([*map(str, words), '--val-images', 'source', '--val-labels', 'labels', *BRIEF[:3], 'train_cfg.stage.lr=9'])
        == 0
    )
    assert summary('run')['initial']['mIoU'] > 70
    assert main(['export', 'run', '--phase', 'initial', '--out', 'plain']) == 0
    assert Config.fromfile('run/adapt.py').default_hooks.anchors.target_images == round(0.6 * 10**7 / 64**2)
    torch.testing.assert_close(
        *(torch.load(path)['state_dict'] for path in ('plain/model.pth', plain_model / 'mine.pth'))
    )


def test_a_work_dir_adapts_with_its_stored_anchors(finished_run, capsys):
    save(Path('target/a.png'), draw_scene((7,), (96, 128), dusk=True)[0])
    words = [
        'adapt',
        str(finished_run),
        str(finished_run / 'stage1/model.pth'),
        '--target-images',
        'target',
        '--source-free',
    ]
    assert main([*words, *BRIEF[:3], 'train_cfg.warmup.iters=0']) == 0
    assert 'stage2/anchors.npz' in capsys.readouterr().err
    assert Path('work_dirs/adapted/adapted.pth').exists()


def test_python_needs_no_shell_and_can_be_called_twice():
    lay_out_blobs()
    first, second = (
        mmseg_cag.adapt(
            **BLOB_FOLDERS,
            classes=BLOB_CLASSES,
            work_dir=name,
            cfg_options={**SHORT, 'train_cfg.num_stages': 0},
            seed=0,
        )
        for name in ('one', 'two')
    )
    assert first.summary == second.summary
    assert html.escape(first.report.read_text()) in first._repr_html_()
    model, image = mmseg_cag.load(first.work_dir), blobs(5)[0][:50]
    assert model.predict(image).shape == model.predict(image[..., 0]).shape == (50, 64)
    assert np.array_equal(model.predict(image), model.predict(save(Path('a.png'), image)))
    for wrong in (
        lambda: model.predict(image.transpose(2, 0, 1)),
        lambda: model.predict(image / 255),
        lambda: mmseg_cag.load('none'),
    ):
        with pytest.raises(CAGError):
            wrong()
    with pytest.raises(CAGError, match='already holds a run on other data'):
        mmseg_cag.adapt(**BLOB_FOLDERS, classes=['a', 'b', 'c'], work_dir='one')


def test_suggest_prints_paths_and_protects_corrections(finished_run, capsys):
    assert main(['suggest', str(finished_run), '--count', '3', '--out', 'todo']) == 0
    paths = list(map(Path, capsys.readouterr().out.splitlines()))
    assert len({path for path in paths if path.exists() and 'target' in str(path)}) == 3
    page = json.loads(Path('todo', paths[0].stem + '.json').read_text())
    assert page['flags'] == {'model-labelled': True}
    assert Path('todo', page['imagePath']).exists()
    assert main(['suggest', str(finished_run), '--out', 'todo']) == 1
    assert 'may have been corrected' in capsys.readouterr().err
    for path in Path('todo').glob('*.json'):
        path.unlink()
    assert main(['suggest', str(finished_run), '--count', '3', '--out', 'todo']) == 1
    assert 'may be a label map' in capsys.readouterr().err


def test_corrected_labels_replace_pseudo_labels_where_they_say_something():
    lay_out_blobs(count=4)
    truth = blobs(101)[1]
    page = labelme_page(truth, BLOB_CLASSES, '1.png')
    save(Path('todo/1.png'), blobs(101)[0])
    Path('todo/1.json').write_text(json.dumps(page))
    with pytest.raises(CAGError, match="1.json.*clear the flag 'model-labelled'"):
        init(**BLOB_FOLDERS, classes=BLOB_CLASSES, target_labels='todo')
    page['flags']['model-labelled'] = False
    Path('todo/1.json').write_text(json.dumps(page))
    init(**BLOB_FOLDERS, classes=BLOB_CLASSES, target_labels='todo')
    cfg = make_config(Path('adapt.py'), 'unused')
    assert cfg.train_cfg.stage.losses.source_ce < cfg.train_cfg.stage.losses.target_ce_prob
    settings = cfg.target_dataloader.dataset
    assert (load_label(DATASETS.build(settings).known[1]) == truth).mean() > 0.995

    Path('todo/1.json').write_text(
        json.dumps({**page, 'shapes': [shape for shape in page['shapes'] if shape['label'] == 'bar']})
    )
    settings.dataset.pipeline = PLAIN
    target = DATASETS.build(settings)
    for index in range(4):
        write_pseudo_labels(target.label_path(Path('stage'), index), np.ones((2, 8, 8), np.uint8), 'made')
    target.use_labels(Path('stage'), 'made')
    assert (target[1]['data_samples'].gt_sem_seg.data.numpy() == np.where(truth == 2, 2, 1)).all()
    assert (target[0]['data_samples'].gt_sem_seg.data == 1).all()
    drawn = [Stream(target, 0, 1).sample(position)['data_samples'].img_path for position in range(200)]
    assert np.mean([path.endswith('1.png') for path in drawn]) == pytest.approx(0.5 + 0.5 / 4, abs=0.1)


def test_an_image_cannot_both_train_and_validate():
    lay_out_blobs()
    save(Path('few/1.png'), blobs(101)[1])
    save(Path('val/other name.bmp'), blobs(101)[0])
    save(Path('val_labels/other name.png'), blobs(101)[1])
    with pytest.raises(
        CAGError, match='1.png: has a training label, and is also the validation image .*other name.bmp'
    ):
        init(**BLOB_FOLDERS, classes=BLOB_CLASSES, target_labels='few', val_images='val', val_labels='val_labels')


@pytest.mark.parametrize(
    'resize', [None, dict(scale_factor=0.83), dict(scale_factor=0.45, interpolation='area'), dict(scale=(120, 90))]
)
def test_onnx_agrees_with_predict_at_any_size(finished_run, resize):
    onnxruntime = pytest.importorskip('onnxruntime')
    shutil.copytree(finished_run, 'run')
    steps = [PLAIN[0], *[dict(resize or {}, type='Resize', keep_ratio=True)] * bool(resize), PLAIN[2]]
    with open('run/resolved_config.py', 'a') as file:
        file.write(config_text({'test_pipeline': steps}))
    assert main(['export', 'run', '--onnx', '--out', 'out']) == 0
    session, model = onnxruntime.InferenceSession('out/model.onnx'), mmseg_cag.load('run')
    for size in ((96, 128), (181, 133)):
        images = np.stack([draw_scene((seed,), size, dusk=False)[0] for seed in range(2)])
        (labels,) = session.run(['labels'], {'image': images.transpose(0, 3, 1, 2).astype('f4')})
        assert (labels == np.stack([model.predict(image) for image in images])).mean() >= 0.999
        assert len(np.unique(labels)) > 2


def test_255_in_partial_labels_of_two_classes_is_never_guessed_to_be_foreground():
    lay_out_blobs(labels=False)
    for index in range(3):
        save(Path(f'labels/{index}.png'), np.minimum(blobs(index)[1], 1))
    partial = np.where(blobs(100)[1] > 0, 255, 0).astype(np.uint8)
    save(Path('few/0.png'), partial)
    with pytest.raises(CAGError, match='few: 255 could be the foreground'):
        init(**BLOB_FOLDERS, classes=['a', 'b'], target_labels='few')
    save(Path('few/1.png'), np.minimum(blobs(101)[1], 1))
    init(**BLOB_FOLDERS, classes=['a', 'b'], target_labels='few')
    known = DATASETS.build(make_config(Path('adapt.py'), 'unused').target_dataloader.dataset).known
    [first] = (info for info in known.values() if info['seg_map_path'].endswith('0.png'))
    assert np.array_equal(load_label(first), partial)

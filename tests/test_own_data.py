"""init, train, predict and report, as a user with two folders would run them."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from helpers import save, summary
from mmengine.config import Config
from mmseg.registry import DATASETS
from PIL import Image

from mmseg_cag import CAGError
from mmseg_cag.cli import main
from mmseg_cag.config_files import config_text
from mmseg_cag.datasets.generated import CAR, draw_scene
from mmseg_cag.datasets.transforms import load_label
from mmseg_cag.formats.class_list import read_classes

ODD = 'it\'s {{fileDirname}} "x" {{$HOME:y}} {{_base_.model}} \\ <b>'
FOLDERS = ['--source-images', 'day', '--source-labels', 'masks', '--target-images', 'dusk', '--device', 'cpu']


def scenes(paint=lambda mask, index: mask * 255):
    masks = []
    for index, size in enumerate([(96, 128), (40, 50), (130, 90)]):
        image, labels = draw_scene((index,), size, dusk=False)
        masks.append((labels == CAR).astype(np.uint8))
        save(Path(f'day/scène {index}.JPG'), image)
        save(Path(f'masks/scène {index}_mask.png'), paint(masks[-1], index))
        save(Path(f'dusk/{index}/same.png'), draw_scene((9, index), size, dusk=True)[0])
    return masks


def test_from_two_folders_to_predictions(tmp_path, monkeypatch, capsys):
    (tmp_path / ODD).mkdir()
    monkeypatch.chdir(tmp_path / ODD)
    scenes()
    assert main(['init', *FOLDERS, '--classes', 'other', ODD, '--out', str(tmp_path / 'my run.py')]) == 0
    monkeypatch.chdir(tmp_path)
    words = shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]
    short = [f'train_cfg.{phase}.iters=1' for phase in ('pretrain', 'warmup', 'stage')]
    assert main([*words, '--work-dir', 'run', '--cfg-options', *short, 'train_cfg.num_stages=1']) == 0
    assert summary('run')['phases'][-1] == {'name': 'stage1', 'iters': 1, 'metrics': {}}
    assert Config.fromfile('run/resolved_config.py').metainfo.classes == ['other', ODD]

    Path(ODD, 'dusk/broken.png').write_text('broken')
    assert main(['predict', 'run', f'{ODD}/dusk', '--out', 'out']) == 1
    assert 'broken.png: truncated' in capsys.readouterr().err
    for index, size in enumerate([(128, 96), (50, 40), (90, 130)]):
        assert (
            Image.open(f'out/labels/{index}/same.png').size == Image.open(f'out/overlays/{index}/same.jpg').size == size
        )
    assert main(['predict', 'run', f'{ODD}/dusk/1/same.png', '--out', 'out']) == 0
    assert Path('out/labels/same.png').read_bytes() == Path('out/labels/1/same.png').read_bytes()


RED = np.array([(0, 0, 0), (200, 0, 0)], np.uint8)


@pytest.mark.parametrize(
    ('paint', 'classes'),
    [
        (lambda mask, index: mask, ['a', 'b']),
        (lambda mask, index: mask * 255 if index else mask.astype(bool), ['a,b']),
        (lambda mask, index: mask * (255 if index else 1), ['a=0', 'b=1+255']),
        (lambda mask, index: RED[mask], ['a=#000000', 'b=200,0,0']),
        (lambda mask, index: RED[mask], ['a=0,0,0,0', 'b=1,200,0,0']),
        (lambda mask, index: mask, ['a=0,0,0,0', 'b=1,200,0,0']),
        (lambda mask, index: RED[mask], ['a=0', 'b=200', '--label-channel', '0']),
    ],
)
def test_init_reads_each_kind_of_mask_alike(paint, classes):
    masks = scenes(paint)
    assert main(['init', *FOLDERS, '--val-images', 'day', '--val-labels', 'masks', '--classes', *classes]) == 0
    cfg = Config.fromfile('adapt.py')
    for loader in (cfg.train_dataloader, cfg.val_dataloader):
        dataset = DATASETS.build(loader.dataset)
        assert all((load_label(dataset.get_data_info(index)) == mask).all() for index, mask in enumerate(masks))


def test_init_for_a_gpu_without_dinov2_takes_one_member_in_mixed_precision():
    scenes()
    assert main(['init', *FOLDERS, '--classes', 'a', 'b', '--device', 'cuda']) == 0
    cfg = Config.fromfile('adapt.py')
    assert (cfg.optim_wrapper.type, cfg.train_dataloader.num_workers) == ('AmpOptimWrapper', 4)
    assert (cfg.model.type, cfg.model.decode_head.num_classes) == ('CAGSegmentor', 2)


@pytest.mark.parametrize(
    ('words', 'message'),
    [
        (['init', *FOLDERS, '--classes', 'a', 'b'], '1_mask.png: 255 could be the foreground'),
        (['init', *FOLDERS, '--classes', 'a=0', 'b=255'], '0_mask.png: unknown label value 1'),
        (['init', *FOLDERS, '--classes', 'a=0', 'b=0'], 'two meanings'),
        (['init', *FOLDERS, '--classes', 'a=0', 'b=1+255', '--target-images', 'none'], 'none: no such folder'),
        (['init', *FOLDERS, '--classes', 'classes.txt'], 'there is no file classes.txt'),
        (['predict', 'day', 'dusk'], 'no finished phase'),
        (['report', 'day'], 'has no run.json'),
        (['check', 'none.py'], 'none.py does not exist'),
        (['train', 'none.py'], 'none.py does not exist'),
        (['tool', 'nothing'], 'mmseg has no tool'),
    ],
)
def test_user_errors_are_one_message(capsys, words, message):
    scenes(lambda mask, index: mask * (255 if index else 1))
    assert main(words) == 1
    assert message in capsys.readouterr().err
    assert not Path('adapt.py').exists()


@pytest.mark.parametrize(
    'content',
    [
        b'road,7\ntraffic light,19+20\nignore,0\n',
        '\ufeffname;id\r\n\r\n"road"; 7;\r\n;;\r\ntraffic light;19 + 20\r\nIgnore;0'.encode(),
        'road\t7\ntraffic\xa0light\t19\ntraffic light\t20.0\nignore\t0'.encode('utf-16'),
        b'ID,Remarks,Class name\n7,"paved, 2 lanes",road\n19+20,,traffic light\n0,void,ignore',
        b'# ids\n7 road\n19+20   traffic light\n0 ignore',
        b'road: 7\rtraffic light = 19+20\rignore|0',
        b'{"road": 7, "traffic light": "19+20", "ignore": 0}',
    ],
)
def test_class_files_in_common_forms(content):
    Path('classes.txt').write_bytes(content)
    classes = read_classes(['classes.txt'])
    assert (classes.names, classes.values(False)) == (['road', 'traffic light'], ([[7], [19, 20]], [0]))


def test_colour_columns_are_read_by_their_titles():
    Path('classes.csv').write_text('b,g,r,name\n3,2,1,road\n6,5,4,car')
    assert read_classes(['classes.csv']).values(True) == ([[(1, 2, 3)], [(4, 5, 6)]], [])


@pytest.mark.parametrize(
    ('content', 'message'),
    [
        (b'My classes\nroad,0\ncar,1', "line 1: 'My classes' has no id"),
        (b'road,0\ncar,-1', "line 2: '-1' is not an id"),
        (b'road,0\ncar,-2', "line 2: '-2' is not an id"),
        (b'road,0\ncar,1,2', 'line 2: .* neither one id nor one colour'),
        (b'road,0\ncar,0,0,9', 'some classes have ids and others colours'),
        (b'road\nroad', 'listed twice'),
        ('дорога\nнебо'.encode('cp1251'), 'Save it as UTF-8'),
        (b'', 'at least two classes'),
    ],
)
def test_doubtful_class_files_are_refused(content, message):
    Path('classes.txt').write_bytes(content)
    with pytest.raises(CAGError, match=message):
        read_classes(['classes.txt'])


@pytest.mark.parametrize('seed', range(10))
def test_any_text_survives_a_written_config(seed):
    pieces = ['{{', '}}', '$HOME:', 'fileDirname', '_base_.x', "'", '"', '\\', '\n', ' ', 'é', '#', '\x00']
    texts = [''.join(np.random.default_rng([seed, n]).choice(pieces, 12)) for n in range(20)]
    settings = {'texts': texts, 'nested': {texts[0]: (texts[1],), 'class': [1.5, None, (1, 2)]}}
    Path('written.py').write_text(config_text(settings))
    assert Config.fromfile('written.py').to_dict() == settings

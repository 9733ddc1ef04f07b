"""What a run's start asks of the file system, which on a cluster is slow to answer."""

import builtins
import io
import os
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from helpers import save
from mmengine.config import Config
from mmengine.registry import init_default_scope
from mmseg.registry import DATASETS

from mmseg_cag import CAGError, config_path
from mmseg_cag.engine.running import domains as domains_module
from mmseg_cag.engine.running.domains import Domains
from mmseg_cag.storage.work_dir import WorkDir

COUNT, ROAD = 200, 7


def add_source(index, label=ROAD):
    save(Path(f'data/gta/images/{index:05}.png'), np.full((8, 16, 3), index, np.uint8))
    save(Path(f'data/gta/labels/{index:05}.png'), np.full((8, 16), label, np.uint8))


@pytest.fixture
def cfg(monkeypatch):
    """gta2cs.py on sets that count as large."""
    monkeypatch.setenv('CAG_DATA', 'data')
    monkeypatch.setattr('mmseg_cag.datasets.check._SMALL_SET_PIXELS', 1000)
    monkeypatch.setattr('mmseg_cag.datasets.check._SAMPLED_PIXELS', 1)
    init_default_scope('mmseg')
    for index in range(COUNT):
        add_source(index)
        for split in ('train', 'val'):
            save(
                Path(f'data/cityscapes/leftImg8bit/{split}/ulm/{index}_leftImg8bit.png'), np.ones((8, 16, 3), np.uint8)
            )
        save(Path(f'data/cityscapes/gtFine/val/ulm/{index}_gtFine_labelIds.png'), np.full((8, 16), ROAD, np.uint8))
    return Config.fromfile(config_path('cag/gta2cs.py'))


@pytest.fixture
def asked(cfg, monkeypatch):
    """How often each path of the data is listed, looked up and opened from now on."""
    counts = {'list': Counter(), 'stat': Counter(), 'open': Counter()}

    def count(module, name, kind):
        real = getattr(module, name)

        def counting(path='.', *args, **kwargs):
            if isinstance(path, str | Path) and os.path.abspath(path).startswith(os.path.abspath('data')):
                counts[kind][os.path.relpath(path)] += 1
            return real(path, *args, **kwargs)

        monkeypatch.setattr(module, name, counting)

    count(os, 'scandir', 'list'), count(os, 'listdir', 'list'), count(os, 'stat', 'stat'), count(os, 'lstat', 'stat')
    count(builtins, 'open', 'open'), count(io, 'open', 'open')
    return counts


def start(cfg):
    domains = Domains(cfg, WorkDir('run'))
    domains.check(DATASETS.build(cfg.val_dataloader.dataset))
    domains.arrange()
    assert len(domains.whole_source) == len(domains.source)
    assert domains.source_origin != domains.target_origin
    return domains


def test_each_folder_is_listed_once_and_all_but_a_few_files_are_opened_once(cfg, asked):
    start(cfg)
    assert list(asked['list'].values()) == [1] * 8
    assert len(asked['open']) == 5 * COUNT
    assert sum(times > 1 for times in asked['open'].values()) < 20
    assert asked['stat'].total() < 2 * COUNT, 'far fewer than there are files'


def test_the_ranks_share_the_files_between_them(cfg, asked, monkeypatch):
    opened = []
    for rank in range(4):
        monkeypatch.setattr(domains_module, 'own_part', lambda rank=rank: slice(rank, None, 4))
        domains = Domains(cfg, WorkDir('run'))
        asked['open'].clear()
        domains._hash('source', domains.source)
        opened.append(set(asked['open']))
    assert [len(files) for files in opened] == [COUNT // 2] * 4
    assert len(set.union(*opened)) == 2 * COUNT


def test_a_second_start_in_one_process_sees_a_changed_folder(cfg):
    assert len(start(cfg).source) == COUNT
    add_source(COUNT)
    os.remove('data/cityscapes/leftImg8bit/train/ulm/7_leftImg8bit.png')
    domains = start(cfg)
    assert (len(domains.whole_source), len(domains.whole_target)) == (COUNT + 1, COUNT - 1)


def test_a_source_is_refused_as_unlabelled_only_if_all_of_it_is(cfg):
    for index in range(COUNT):
        add_source(index, label=0)
    with pytest.raises(CAGError, match='Every source pixel is ignored'):
        start(cfg)
    add_source(3)
    assert start(cfg).source_pixels.sum() == 8 * 16

"""Loader workers that hang inside ``os.fork()``, as they do when another thread held a lock at that moment."""

import multiprocessing
import os
import time

import pytest
from helpers import smoke_config

from mmseg_cag import CAGError
from mmseg_cag.engine import CAGRunner
from mmseg_cag.engine.recovery import forking
from mmseg_cag.engine.recovery.loading import load

# One entry for each of the next forks: whether its child hangs. A fork handler cannot be taken back, so it is idle
# while this is empty.
HANGS = []
os.register_at_fork(
    after_in_child=lambda: time.sleep(600 * any(HANGS[:1])), after_in_parent=lambda: HANGS and HANGS.pop(0)
)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(forking, 'START_SECONDS', 0.5)
    others = set(multiprocessing.active_children())
    yield
    HANGS.clear()
    for child in set(multiprocessing.active_children()) - others:
        child.join(10)
        assert not child.is_alive()


@pytest.mark.core
def test_a_worker_that_hangs_in_the_fork_is_replaced_and_no_item_is_lost():
    HANGS.extend([True, False, True, False])
    with load('abcdefg', [6, 0, 2, 4, 1], num_workers=2) as items:
        assert ''.join(items) == 'gaceb'
    assert not HANGS


def test_a_validation_worker_is_replaced_too(tmp_path):
    loader = CAGRunner.from_cfg(smoke_config(tmp_path, {'val_dataloader.num_workers': 1})).val_loop.dataloader
    HANGS.append(True)
    assert sum(len(batch['inputs']) for batch in loader) == len(loader.dataset)
    assert not HANGS


def test_workers_that_never_start_give_an_error_with_the_cure(monkeypatch):
    monkeypatch.setattr(forking, 'ATTEMPTS', 2)
    HANGS.extend([True, True])
    with pytest.raises(CAGError, match="mp_start_method='spawn'"), load('a', [0], num_workers=1):
        pass

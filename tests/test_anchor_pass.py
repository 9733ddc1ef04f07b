"""The pass over the whole source takes long, so a kill must not cost it."""

import numpy as np
import pytest
from helpers import SHORT, log_text, run_processes, smoke_config, train

from mmseg_cag.methods.cag import passes
from mmseg_cag.storage.files import read_arrays

CHANGES = {**SHORT, 'default_hooks.anchors.modes': 2}


@pytest.fixture
def visited(monkeypatch):
    """The images that the passes have summed. The run dies at the fifth, unless more are allowed."""

    def counted(tiles, min_pixels):
        seen.append(None)
        if len(seen) == 5:
            raise KeyboardInterrupt
        return totals(tiles, min_pixels)

    seen, totals = [], passes._image_totals
    monkeypatch.setattr('mmseg_cag.engine.passes.SAVING_INTERVAL', 2)
    monkeypatch.setattr(passes, '_image_totals', counted)
    return seen


def assert_same_anchors(first, second, **tolerance):
    first, second = (read_arrays(folder / 'stage1/anchors.npz') for folder in (first, second))
    for name in {'anchors', 'counts', 'modes'} & set(first):
        np.testing.assert_allclose(first[name], second[name], **tolerance)


@pytest.mark.parametrize('changes', [SHORT, CHANGES], ids=['means', 'modes'])
def test_it_goes_on_from_its_last_sums(tmp_path, visited, changes):
    with pytest.raises(KeyboardInterrupt):
        train(smoke_config(tmp_path / 'killed', changes))
    train(smoke_config(tmp_path / 'killed', {**changes, 'resume': True}))
    assert 'Anchor pass: keeping the sums of 4 of 7 images' in log_text(tmp_path / 'killed')
    assert len(visited) - 5 == (3 if changes is SHORT else 7)  # the cells for k-means are not saved
    assert not (tmp_path / 'killed/stage1/anchor_sums.npz').exists()
    train(smoke_config(tmp_path / 'whole', changes))
    assert_same_anchors(tmp_path / 'killed', tmp_path / 'whole', rtol=0)


def test_other_ranks_go_on_from_the_same_sums(tmp_path, visited):
    with pytest.raises(KeyboardInterrupt):
        train(smoke_config(tmp_path / 'killed', SHORT))
    assert run_processes(tmp_path / 'killed', {**SHORT, 'resume': True}, 2) == [0, 0]
    assert 'Anchor pass: keeping the sums of 4 of 7 images' in log_text(tmp_path / 'killed')
    train(smoke_config(tmp_path / 'whole', SHORT))
    assert_same_anchors(tmp_path / 'killed', tmp_path / 'whole', atol=1e-6)


def test_sums_of_other_settings_are_not_used(tmp_path, visited):
    with pytest.raises(KeyboardInterrupt):
        train(smoke_config(tmp_path, SHORT))
    train(smoke_config(tmp_path, {**SHORT, 'resume': True, 'default_hooks.anchors.anchor_mean': 'images'}))
    assert len(visited) - 5 == 7

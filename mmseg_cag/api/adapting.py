"""From folders to an adapted model in one call."""

import os
import tempfile
from pathlib import Path
from typing import Any

from mmengine.config import Config

from ..errors import CAGError
from ..planning.inputs import Folder, Inputs, with_keywords_of
from ..progress import note
from ..records import Settings
from ..storage.files import write_bytes
from ..storage.work_dir import WorkDir
from .arguments import arguments_of, check_arguments, continuing, write_arguments
from .configs import load_config
from .initialising import init
from .running import Run, train

# A run that stored no arguments is from a release in which only the number of stages told the effort.
_STAGES_BY_EFFORT = {'quick': 2, 'normal': 3, 'thorough': 4}


def _request(cfg: Config) -> list[object]:
    """What the user asked `init` for. Measured settings are left out, since another release may measure otherwise."""
    bands = (cfg.get('reading') or {}).get('source', {}).get('bands')
    given = [cfg.get(key) or [] for key in ('source', 'target', 'val', 'labelled')]
    folders = [[{**part, 'profile': None} for part in (own if isinstance(own, list) else [own])] for own in given]
    return [folders, cfg.metainfo.classes, bands]


def _same_run(files: WorkDir, begun: Path, wanted: Path, effort: str) -> bool:
    """A run that was planned under another recipe, by an earlier release or offline, goes on with the same data."""
    old, new = load_config(begun), load_config(wanted)
    stages = new.train_cfg.num_stages, _STAGES_BY_EFFORT[effort]
    if not files.arguments.exists() and old.train_cfg.num_stages not in stages:
        return False
    networks = [
        (cfg.model.backbone.type, cfg.model.get('predicts'), cfg.train_dataloader.num_workers) for cfg in (old, new)
    ]
    return _request(old) == _request(new) and (old.model.type != new.model.type or networks[0] == networks[1])


@with_keywords_of(Inputs)
def adapt(
    *,
    work_dir: Folder = 'work_dirs/adapt',
    seed: int | None = None,
    cfg_options: Settings | None = None,
    **flags: Any,
) -> Run:
    """``mmseg-cag init`` and ``train``, with ``init``'s flags as keywords. The same call again goes on with its run.

    Args:
        cfg_options: Changes to the config, such as ``{'train_cfg.num_stages': 2}``.
    """
    files, inputs = WorkDir(work_dir), Inputs(**flags)
    config, arguments = files.root / 'adapt.py', arguments_of(inputs)
    with tempfile.TemporaryDirectory() as folder:
        setup = init(**flags, out=os.path.join(folder, config.name))
        text = setup.config.read_bytes()
        if files.checkpoints():
            if not config.exists() or config.read_bytes() != text:  # other words may well plan the same run
                check_arguments(files, arguments)
            if not (config.exists() and _same_run(files, config, setup.config, inputs.effort)):
                raise CAGError(f'{files.root} already holds a run on other data or settings. Give another work_dir.')
            text = config.read_bytes()
        else:
            write_arguments(files, arguments)
        write_bytes(config, text)
        write_bytes(files.root / setup.contact_sheet.name, setup.contact_sheet.read_bytes())
    note(setup.findings)
    options = {'log_style': 'line', 'randomness.seed': seed, **(cfg_options or {})}
    return train(continuing(load_config(config), files, options))

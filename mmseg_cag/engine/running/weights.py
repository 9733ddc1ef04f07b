"""Fetch the weight files that a config starts from, so that a missing one is named before any long work."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mmengine.runner import CheckpointLoader
from torch import nn

from ...errors import CAGError
from ...models.pair import PairedSegmentor, is_of_the_pair
from ...networks import DINOv2
from ...records import Settings, Stored
from ..schedule import Phase


def _named(settings: Any, key: str) -> Iterator[tuple[str, str]]:
    """Each (config key, file or address) of pretrained weights below ``key``."""
    if isinstance(settings, Mapping):
        for name, value in settings.items():
            if name == 'pretrained' or (name == 'checkpoint' and 'init_cfg' in key):
                yield from [(f'{key}.{name}', value)] * isinstance(value, str)
            else:
                yield from _named(value, f'{key}.{name}')
    elif isinstance(settings, (list, tuple)):
        for place, value in enumerate(settings):
            yield from _named(value, f'{key}.{place}')


def with_new_partner(model: nn.Module, checkpoint: Stored, first: Phase) -> Stored:
    """A single network's checkpoint, completed for a pair."""
    state = checkpoint.get('state_dict', checkpoint)
    if not isinstance(model, PairedSegmentor) or any(is_of_the_pair(key) for key in state):
        return checkpoint
    if first.stage:
        raise CAGError('load_from has no partner, which could not label the first stage. Give pretrain a length.')
    model.partner.init_weights()
    new = {key: value for key, value in model.state_dict().items() if is_of_the_pair(key)}
    return {**checkpoint, 'state_dict': {**state, **new}}


def fetch_weights(cfg: Settings, model: nn.Module) -> None:
    """Downloads go into torch's and Hugging Face's caches, where training finds them."""
    start = cfg.get('load_from')
    for key, address in [('load_from', start)] if start else _named(cfg['model'], 'model'):
        if ':' not in os.path.splitdrive(address)[1]:
            if not start and not Path(address).expanduser().is_file():
                raise CAGError(f'{key} is {address}, which does not exist. Put the weights there, or correct it.')
            continue
        try:
            CheckpointLoader.load_checkpoint(address, 'cpu')
        except Exception as error:
            reason = error if isinstance(error, CAGError) else f'{address} cannot be loaded ({error!r}).'
            raise CAGError(f'{reason} Or put it anywhere, and set {key} to its path.') from error
    for name, part in () if start else model.named_modules():
        if isinstance(part, DINOv2) and not part.init_cfg:
            try:
                part.weight_file()
            except CAGError as error:
                raise CAGError(f'{error} That key is model.{name}.checkpoint.') from error

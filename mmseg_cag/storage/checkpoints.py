"""Checkpoints: mmseg's layout, loaded without running code and checked against the model."""

import hashlib
import os
import pickle
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..compat import safe_loading
from ..errors import CAGError, DamagedFileError
from ..records import Stored
from .files import FORMAT, atomic_write, check_format
from .model_file import is_model_file, read_description, read_weights

# What a phase adds to the network (discriminator, teacher) lives under this key, in mid-phase checkpoints only.
PHASE_PREFIX = 'phase_modules.'
# A converted checkpoint names the input scaling that its weights need, and that overrides the config's.
INPUT_KEYS = ('data_preprocessor.mean', 'data_preprocessor.std')
# A frozen encoder is most of a checkpoint, and the same in all of a run's. In format 2 it has a file of its own, and
# one entry of this name stands in for its weights.
STORED_APART, _APART_FORMAT = 'digest_of_weights', 2


class MatchesCheckpoint:
    """Mixed into a module that must see a state dict before it is loaded, by us or by mmseg's own tools."""

    def match_checkpoint(self, state: Stored, prefix: str = '') -> None:
        """Take on what ``state`` has that a config does not say, or complete its entries under ``prefix``."""

    def _load_from_state_dict(self, state_dict: Stored, prefix: str, *args: Any, **kwargs: Any) -> None:
        self.match_checkpoint(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)  # type: ignore[misc]


def network_state(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The entries that a plain ``EncoderDecoder`` has."""
    return {key: value for key, value in state.items() if not key.startswith(PHASE_PREFIX)}


def state_digest(state: Mapping[str, Tensor]) -> str:
    total = hashlib.sha256()
    for key in sorted(state):
        total.update(key.encode())
        total.update(state[key].detach().cpu().flatten().view(torch.uint8).numpy().data)
    return total.hexdigest()[:16]


def weights_digest(model: nn.Module, keys: Sequence[str] | None = None) -> str:
    state = network_state(model.state_dict())
    return state_digest({key: state[key] for key in keys or state})


def save_checkpoint(path: Path, state: Mapping[str, Tensor], meta: Mapping[str, object], **extras: object) -> None:
    weights = {key: value.detach().cpu().contiguous() for key, value in state.items()}
    with atomic_write(path) as file:
        torch.save({'format': FORMAT, 'meta': dict(meta), 'state_dict': weights, **extras}, file)


def save_with_encoders_apart(
    path: Path,
    state: Mapping[str, Tensor],
    meta: Mapping[str, object],
    encoders: Sequence[str],
    folder: Path,
    **extras: object,
) -> None:
    """:func:`save_checkpoint`, but the modules at the paths ``encoders`` are kept once, by content, in ``folder``."""
    rest = dict(state)
    for prefix in (f'{name}.' for name in encoders):
        weights = {key.removeprefix(prefix): rest.pop(key) for key in state if key.startswith(prefix)}
        digest = state_digest(weights)
        if not (folder / f'{digest}.pth').exists():
            save_checkpoint(folder / f'{digest}.pth', weights, {})
        rest[prefix + STORED_APART] = torch.tensor(list(bytes.fromhex(digest)), dtype=torch.uint8, device='cpu')
    if encoders:
        extras |= {'format': _APART_FORMAT, 'encoders': list(encoders), 'folder': os.path.relpath(folder, path.parent)}
    save_checkpoint(path, rest, meta, **extras)


def digest_in(entry: Tensor) -> str:
    """What a :data:`STORED_APART` entry says."""
    return bytes(entry.tolist()).hex()


def join_encoders(checkpoint: Stored, path: Path) -> None:
    """Put back the encoders that are stored beside the checkpoint at ``path``. An ``Encoder`` finds any other."""
    for name in checkpoint.get('encoders', ()) if checkpoint.get('format') == _APART_FORMAT else ():
        state, key = checkpoint['state_dict'], f'{name}.{STORED_APART}'
        file = path.resolve().parent / checkpoint['folder'] / f'{digest_in(state[key])}.pth'
        if file.exists():
            try:
                weights = read_checkpoint(file)['state_dict']
            except DamagedFileError as error:  # a resume would take every checkpoint for damaged, and start again
                raise CAGError(f'{error} Delete it, and the published weights take its place.') from error
            del state[key]
            state.update({f'{name}.{key}': value for key, value in weights.items()})


def read_checkpoint(path: Path) -> Stored:
    """Load any local checkpoint with torch's safe loader, or the weights of a ``.cag`` file."""
    if is_model_file(path):
        return read_weights(path, read_description(path))
    if not path.is_file():
        raise DamagedFileError(f'The checkpoint {path} does not exist.')
    try:
        if zipfile.is_zipfile(path):
            # torch.load does not look at the checksums, so a flipped bit would pass as a weight.
            with zipfile.ZipFile(path) as archive:
                if any(entry.CRC for entry in archive.infolist()) and (entry := archive.testzip()):
                    raise ValueError(f'wrong checksum in {entry}')
        checkpoint = safe_loading.load(path)
    except Exception as error:
        wanted = re.search(r'GLOBAL (\S+)', str(error)) if isinstance(error, pickle.UnpicklingError) else None
        if wanted or 'could run code' in str(error):
            raise CAGError(
                f'{path} is refused: loading it would run code ({wanted[1] if wanted else error}). If you trust its '
                'author, have them save the state dict alone.'
            ) from error
        raise DamagedFileError(f'{path} is damaged or is not a checkpoint ({type(error).__name__}).') from error
    if not isinstance(checkpoint, dict):
        raise CAGError(f'{path} holds a {type(checkpoint).__name__}, not a state dict.')
    if isinstance(checkpoint.get('format'), int):
        check_format(path, checkpoint['format'], _APART_FORMAT)
    join_encoders(checkpoint, path)
    return checkpoint


def fitting_state(model: nn.Module, checkpoint: Stored, name: object) -> dict[str, Tensor]:
    """The checkpoint's weights for ``model``'s network, or an error that says how the two differ."""
    state = {key.removeprefix('module.'): value for key, value in checkpoint.get('state_dict', checkpoint).items()}
    for path, part in list(model.named_modules()):
        if isinstance(part, MatchesCheckpoint):
            part.match_checkpoint(state, f'{path}.' if path else '')
    state, wanted = network_state(state), network_state(model.state_dict())
    if not any(key.startswith('auxiliary_head.') for key in wanted):
        # An auxiliary head plays no part in predictions, so a model without one loses nothing.
        state = {key: value for key, value in state.items() if not key.startswith('auxiliary_head.')}
    state = {**{key: value for key, value in wanted.items() if key.endswith('num_batches_tracked')}, **state}
    faults = {
        'missing': [key for key in wanted if key not in state],
        'unexpected': [key for key in state if key not in wanted],
        'of another shape': [key for key in wanted if key in state and state[key].shape != wanted[key].shape],
    }
    if any(faults.values()):
        detail = '; '.join(f'{len(keys)} {kind}, such as {keys[0]}' for kind, keys in faults.items() if keys)
        raise CAGError(
            f'{name} does not fit the model. Weights: {detail}. Use the config that it was trained with. Backbone '
            "weights go in model.backbone.init_cfg, and the authors' checkpoints need `mmseg-cag convert`."
        )
    return state


def stored_classes(checkpoint: Stored) -> Stored:
    """A checkpoint's ``classes`` and ``palette``, where mmseg 1.x or 0.x keeps them."""
    meta = checkpoint.get('meta') or {}
    old = {key.lower(): meta[key] for key in ('CLASSES', 'PALETTE') if meta.get(key) is not None}
    return {**old, **(meta.get('dataset_meta') or {})}


def check_class_order(checkpoint: Stored, classes: Sequence[str], name: object) -> None:
    """Refuse a checkpoint that gives one of ``classes`` another index: it would load, and be wrong."""
    stored = list(stored_classes(checkpoint).get('classes') or ())
    if len(stored) == len(classes) and any(
        kind in stored and stored.index(kind) != classes.index(kind) for kind in classes
    ):
        raise CAGError(
            f'{name} was trained with the classes in the order {stored}, but the config has {list(classes)}. List them '
            "in the checkpoint's order, each with its own label value (label_values; --classes NAME=VALUE)."
        )


def load_network(model: nn.Module, checkpoint: Stored, name: object) -> None:
    model.load_state_dict(fitting_state(model, checkpoint, name), strict=False)

"""Writes an ``adapt.py``: a shipped recipe, and the changes that a plan makes to it, each under its reason.

``init`` adds the user's folders to these (``folder_recipe.py``), and ``adapt`` the user's model (``model_recipe.py``).
"""

import textwrap
from collections.abc import Iterable

from ..config_files import config_text, literal
from ..records import NewSettings, Settings
from ..storage.files import FORMAT
from .appearance import appearance_settings
from .devices import Choice, Device
from .plan import LOSSES_BESIDE_LABELS, MIXING, PartnerPlan, Plan

Section = Choice[Settings]  # some of a config's top-level keys, and why they are set so
_CACHE_BYTES = 10**9
SEARCH_SIDE = 320
PROFILES_REASON = (
    "Each folder's own settings. Its scale is a factor on the domain's, and a file whose header states another "
    'pixel_size, in metres, is resized to match. A file from elsewhere is read as those of the most similar folder.'
)


def section(reason: str, **settings: object) -> Section:
    return Choice(settings, reason)


def recipe_text(command: str, device: Device, sections: Iterable[Section]) -> str:
    text = (
        f'# Written by `mmseg-cag {command}` (format {FORMAT}). Edit it freely; docs/configuration.md lists the keys.\n'
        f"_base_ = [__import__('mmseg_cag').config_path({literal(device.recipe)})]\n"
    )
    for part in sections:
        comment = ''.join(f'# {line}\n' for line in textwrap.wrap(part.reason, 116))
        text += f'\n{comment}{config_text(part.value)}'
    return text


def caches_images(decoded_bytes: float, device: Device) -> bool:
    """Whether decoded images stay in memory. Each loader worker would keep a copy of its own."""
    return bool(not device.workers and decoded_bytes < _CACHE_BYTES)


def depth_sections(reading: Settings) -> list[Section]:
    """``reading`` has the arguments of the target's loader, with a range wherever its files need one."""
    reason = 'With it, `predict` reads a file of 12 or 14 bits in its own range.'
    return [] if {'value_range', 'own_range'} & set(reading) else [section(reason, target_bits=8)]


def partner_settings(partner: PartnerPlan, bands: int) -> NewSettings:
    return {'backbone': {'encoder': partner.encoder.value, **({'in_channels': bands} if bands != 3 else {})}}


def phase_settings(plan: Plan, labelled: bool, has_source: bool = True) -> Choice[dict[str, NewSettings]]:
    """The changes to ``pretrain``, ``warmup`` and ``stage``, but for their lengths.

    ``labelled`` says that some target images have true labels. Without a source, there are no domains to compare.
    """
    phases: dict[str, NewSettings] = {'pretrain': {}, 'warmup': {}, 'stage': {}}
    reasons = []
    if has_source:
        phases |= {name: {'augment': parts} for name, parts in appearance_settings(plan.appearance).items() if parts}
        reasons += [plan.appearance.reversal.reason, plan.appearance.restyle.reason]
    if plan.sparse and plan.partner is None:  # a partner's cached features are of unmixed images
        add_to_stages(phases, MIXING)
        reasons.append('A background dwarfs some class, so the stages mix the domains.')
    if labelled:
        phases['stage']['losses'] = LOSSES_BESIDE_LABELS
    return Choice(phases, ' '.join([*reasons, 'The lengths follow from --effort.']))


def add_to_stages(phases: dict[str, NewSettings], augment: Settings) -> None:
    phases['stage']['augment'] = {**phases['stage'].get('augment', {}), **augment}


def hook_settings(plan: Plan, mirror: bool, searches_scale: bool) -> Choice[NewSettings]:
    hooks: NewSettings = {} if mirror else {'trust': {'mirror': False}}
    if plan.partner is not None and (pool := plan.partner.pool) is not None:
        hooks['views'], reason = pool.value, pool.reason
    else:
        hooks['anchors'] = {'target_images': plan.target_images}
        reason = 'A stage labels at most this many target images, since it could not train on more.'
    if plan.partner is not None:
        hooks['anchors'] = {**hooks.get('anchors', {}), 'mixture': {'type': 'TargetMixture'}}
    if searches_scale:
        hooks['scale'] = {'type': 'ScaleSearchHook', 'crop_size': search_crop(plan)}
        reason += " The target's scale is a first guess, which the trained networks check. With scale=None it stands."
    return Choice(hooks, reason)


def search_crop(plan: Plan) -> int:
    """The side of the crops by which scales are compared. DINOv2 needs some context around a cell."""
    side = SEARCH_SIDE / plan.partner.encoder.value['zoom'] if plan.partner else SEARCH_SIDE
    return max(round(side / 32) * 32, plan.crop.value)

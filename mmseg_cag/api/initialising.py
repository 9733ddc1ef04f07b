"""From folders to a config: data, then its record, then a plan, then the text."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine.registry import init_default_scope

from ..errors import CAGError
from ..planning.availability import available_device
from ..planning.contact_sheet import sheet_of
from ..planning.data import Data, read_data
from ..planning.devices import Device, default_device
from ..planning.folder_recipe import folder_recipe
from ..planning.gpu_memory import fitted_to_gpu
from ..planning.inputs import Folder, Inputs, with_keywords_of
from ..planning.plan import Plan, choose_geometry, make_plan
from ..planning.scale_match import TOLERATED, measure_factor
from ..progress import note
from ..storage.files import write_bytes


@dataclass(frozen=True)
class Setup:
    config: Path
    contact_sheet: Path
    findings: str  # what was read, for people to check


def _checked_plan(data: Data, device: Device, inputs: Inputs) -> Plan:
    """The plan, with another scale for the target if its images contradict the one that their files suggest."""
    facts = data.statistics['source'], data.statistics['target'], data.labels, device, inputs.effort
    first = choose_geometry(*facts)
    measured = device.partner and inputs.scale_from == 'images'
    seen = measure_factor(data.sets, first.scales.value, first.areas[0]) if measured else 1
    if max(seen, 1 / seen) <= TOLERATED:
        return make_plan(*facts, first)
    note(
        f'Things look {max(seen, 1 / seen):.1f} times {"smaller" if seen > 1 else "larger"} in the target than its '
        'files suggest, so it is scaled to match the source. Check that on the contact sheet. If things are not '
        'of one size there, run init again with --scale-from files --force.'
    )
    return make_plan(*facts, choose_geometry(*facts, seen))


@with_keywords_of(Inputs)
def init(*, out: Folder = 'adapt.py', force: bool = False, **flags: Any) -> Setup:
    """Check and measure the data, and write a config and a contact sheet. The arguments are ``init``'s flags."""
    inputs, out = Inputs(**flags), Path(out)
    if out.suffix != '.py':
        raise CAGError(f'--out is {out}. Give a file name that ends in .py.')
    if out.exists() and not force:
        raise CAGError(f'{out} already exists. Give another --out, or pass --force.')
    init_default_scope('mmseg')
    data = read_data(inputs)
    device = available_device(inputs.device or default_device(), inputs.effort)
    plan = fitted_to_gpu(_checked_plan(data, device, inputs), len(data.metainfo['classes']), inputs.gpu_memory)
    text = folder_recipe(data, plan, device, inputs.network)
    sheet = out.with_name(f'{out.stem}_contact_sheet.png')
    write_bytes(sheet, sheet_of(data, plan))
    write_bytes(out, text.encode())
    return Setup(out, sheet, data.findings)

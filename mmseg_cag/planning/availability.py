"""DINOv2's weights are fetched while planning, and the outcome is written down, so training never needs a network."""

from dataclasses import replace

from ..errors import CAGError
from ..networks import dino
from ..progress import note
from .devices import PAIRED, SINGLE, Device

WITHOUT_DINO = (
    'going on with one small network, without DINOv2. Expect a lower mIoU, most of all on photographs. The run cannot '
    'give an expected score.'
)


def available_device(name: str, effort: str = 'normal') -> Device:
    """The paired recipe, with the largest encoder that can be had; or else, with a warning, the single network's.

    A quick run on a CPU takes the smallest encoder, since encoding is most of its time.
    """
    device, failure = PAIRED[name], None
    assert device.partner is not None
    for size in device.partner.sizes[-1 if (name, effort) == ('cpu', 'quick') else 0 :]:
        try:
            dino.dino_weights(size)
        except CAGError as error:
            failure = error
            continue
        if failure:
            note(f'warning: going on with DINOv2-{size}, which is smaller. {failure}')
        return replace(device, partner=replace(device.partner, sizes=(size,)))
    note(f'warning: {WITHOUT_DINO} {failure}')
    return SINGLE[name]

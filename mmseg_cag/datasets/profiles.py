"""Each folder of a domain has its own scale and range of values. This finds those of a file.

A file in one of the folders has that folder's. Any other takes those of the folder that it is most like.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from mmengine.dataset import Compose

from ..errors import CAGError
from ..formats.images import pixel_size, read_bands, slices_of
from ..formats.levels import Reading, value_spread
from ..formats.names import per_file, split_slice
from ..formats.raster import Raster
from ..records import Entry, NewSettings, Settings, kind_of

ABSURD_RATIO = 20  # between pixel sizes; one of them is then a program's default, and no measurement
_UNEVEN_PIXELS = 1.5  # training rescales its crops by about this much
_SIZING = ('Resize', 'ResizeShortestEdge', 'RandomScaledCrop')


@dataclass(frozen=True)
class Profile:
    """What the files of one folder are like, and how they are brought to the network.

    Args:
        scale: A factor on the pipeline's scale.
        reading: ``LoadAnyImage``'s arguments, in place of the pipeline's.
        pixel_size: The usual one, in metres. A file that states one far from it is resized to match.
        side: The usual root of an image's area, in pixels.
        levels: The usual low, median and high value of an image.
    """

    scale: float = 1.0
    reading: Settings | None = None
    pixel_size: float | None = None
    side: float | None = None
    levels: Sequence[float] | None = None

    @property
    def settings(self) -> NewSettings:
        """As a config has it."""
        return {key: value for key, value in vars(self).items() if value != getattr(Profile, key)}

    def distance(self, other: 'Profile') -> float:
        """A factor of e in size counts as much as values that are off by their whole range."""
        sizes = (self.pixel_size, other.pixel_size), (self.side, other.side)
        distance = sum(abs(math.log(mine / theirs)) for mine, theirs in sizes if mine and theirs)
        if self.levels and other.levels:
            span = max(min(np.ptp(self.levels), np.ptp(other.levels)), 1e-30)
            distance += math.log1p(np.abs(np.subtract(self.levels, other.levels)).max() / span)
        return distance

    def scale_of(self, path: str) -> float:
        """:attr:`scale`, for a file whose header may state another pixel size than the usual one."""
        if not self.pixel_size or not (stated := pixel_size(_middle(path))):
            return self.scale
        ratio = stated / self.pixel_size
        if max(ratio, 1 / ratio) >= ABSURD_RATIO:
            warnings.warn(
                f'{split_slice(path)[0]}: its header gives {ratio:.2g} times the usual pixel size, which is taken for '
                'a default or a wrong unit, and not used.',
                stacklevel=1,
            )
        return self.scale * (float(f'{ratio:.3g}') if _UNEVEN_PIXELS < max(ratio, 1 / ratio) < ABSURD_RATIO else 1)


def profiles_from(settings: Sequence[Settings] | None) -> list[Profile]:
    """A config that lists none has one, which changes nothing."""
    known = [field.name for field in fields(Profile)]
    for given in settings or ():
        if unknown := set(given) - set(known):
            raise CAGError(f'profiles has the key {unknown.pop()!r}. Use {", ".join(known)}.')
        if not isinstance(scale := given.get('scale', 1), (int, float)) or not 0 < scale < math.inf:
            raise CAGError(f'A scale in profiles is {scale!r}. Give a factor above 0.')
    return [Profile(**given) for given in settings or [{}]]


def with_factors(profiles: Sequence[Profile], factors: Sequence[float]) -> list[Profile]:
    return [replace(own, scale=round(own.scale * factor, 10)) for own, factor in zip(profiles, factors, strict=True)]


def _middle(path: str) -> str:
    """A volume is judged by its middle slice, so that all its slices are treated alike."""
    names = slices_of(split_slice(path)[0])
    return names[len(names) // 2]


def raster_profile(raster: Raster, stated: float | None = None) -> Profile:
    values = Reading().sample(raster, 'The image').reshape(-1, 1)
    low, high = value_spread(values)[0].tolist()
    median = float(np.nanmedian(values)) if np.isfinite(values).any() else low
    return Profile(pixel_size=stated, side=math.sqrt(raster.pixels[..., 0].size), levels=(low, median, high))


@per_file(4096)
def file_profile(file: str) -> Profile:
    """Empty for an unreadable file, whose loader says what is wrong."""
    try:
        return raster_profile(read_bands(_middle(file), Reading()), pixel_size(_middle(file)))
    except CAGError:
        return Profile()


def nearest_profile(profiles: Sequence[Profile], image: str | Raster) -> int:
    if len(profiles) == 1:
        return 0
    own = file_profile(split_slice(image)[0]) if isinstance(image, str) else raster_profile(image)
    return int(np.argmin([profile.distance(own) for profile in profiles]))


def profiled(entry: Entry, profiles: Sequence[Profile], number: int | None) -> Entry:
    """A dataset's ``entry`` under the profile ``number``, or else under the nearest."""
    path = entry['img_path']
    number = nearest_profile(profiles, path) if number is None else number
    profile = profiles[number]
    reading = {} if profile.reading is None else {'reading': Reading.from_loader(profile.reading)}
    try:
        scale = profile.scale_of(path)
    except CAGError:  # the data check reports a damaged file
        scale = profile.scale
    return {**entry, **reading, 'profile': number, 'profile_scale': scale}


def sizing_step(steps: Sequence[Any]) -> int | None:
    """The place of the step that sets a pipeline's scale."""
    kinds = [kind_of(step) if isinstance(step, Mapping) else None for step in steps]
    return next((place for place, kind in enumerate(kinds) if kind in _SIZING), None)


def has_fixed_size(steps: Sequence[Settings]) -> bool:
    """Whether a pipeline brings every image to one size, whatever its pixels measure."""
    return (place := sizing_step(steps)) is not None and steps[place].get('scale') is not None


def interpolation_for(scale: float, bands: int) -> NewSettings:
    """Bilinear sampling would skip pixels of an image that is shrunk far, but OpenCV averages four bands at most."""
    return {'interpolation': 'area'} if scale < 0.5 and bands <= 4 else {}


def _times(size: Any, factor: float, whole: bool) -> Any:
    if isinstance(size, Sequence):
        return tuple(_times(side, factor, whole) for side in size)
    return max(round(size * factor), 1) if whole else round(float(size * factor), 10)


def rescaled(steps: Sequence[Any], factor: float, bands: int) -> list[Any]:
    """A pipeline whose images come out ``factor`` times as large."""
    if factor == 1:
        return list(steps)
    if (place := sizing_step(steps)) is None:
        place, steps = 1, [steps[0], {'type': 'Resize', 'keep_ratio': True}, *steps[1:]]
    step: NewSettings = dict(steps[place])
    if has_fixed_size(steps):
        step |= {key: _times(step[key], factor, True) for key in ('scale', 'max_size') if key in step}
    else:
        step['scale_factor'] = _times(step.get('scale_factor') or 1, factor, False)
        if step.get('interpolation', 'area') == 'area':
            step.pop('interpolation', None)
            step |= interpolation_for(np.max(step['scale_factor']), bands)
    return [*steps[:place], step, *steps[place + 1 :]]


class ProfiledPipeline(Compose):
    """Runs each entry at the scale of its profile, times the factor in ``chosen`` that a run has found for that."""

    def __init__(self, steps: Sequence[Any], chosen: Sequence[float] = ()) -> None:
        super().__init__(steps)
        self.steps, self.chosen = list(steps), chosen
        self._rescaled: dict[tuple[float, int], Compose] = {}

    def __call__(self, entry: Entry) -> Any:
        factor = entry.get('profile_scale', 1) * (self.chosen[entry.get('profile', 0)] if self.chosen else 1)
        if factor == 1 or not self.steps:
            return super().__call__(entry)
        entry = self.transforms[0](entry)
        if (key := (factor, np.atleast_3d(entry['img']).shape[2])) not in self._rescaled:
            self._rescaled[key] = Compose(rescaled(self.steps, *key)[1:])
        return self._rescaled[key](entry)

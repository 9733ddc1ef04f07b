"""``split.json``: a run's images by content, in the order that it takes them, and what each serves for."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

from ..errors import DamagedFileError
from .files import read_json, write_json


@dataclass
class Role:
    images: list[int] | None  # indices into the set; None stands for all
    settings: str  # a digest of the settings that they were chosen under


@dataclass
class ImageSet:
    """One dataset's images. The three lists have an entry for each image, or slice of a volume."""

    names: list[str]
    images: list[str]  # digests
    labels: list[str]  # digests; empty for an image without a label
    roles: dict[str, Role] = field(default_factory=dict)

    def reordered(self, order: list[int]) -> 'ImageSet':
        return ImageSet(*([column[index] for index in order] for column in (self.names, self.images, self.labels)))  # type: ignore[arg-type]


@dataclass
class Split:
    sets: dict[str, ImageSet]  # source, target and perhaps validation
    changes: list[str] = field(default_factory=list)  # a sentence for each time that the data changed under the run


def write_split(path: Path, split: Split) -> None:
    write_json(path, asdict(split))


def read_split(path: Path) -> Split:
    stored = read_json(path)
    try:
        sets = {
            name: ImageSet(
                columns['names'],
                columns['images'],
                columns['labels'],
                {key: Role(**role) for key, role in columns['roles'].items()},
            )
            for name, columns in stored['sets'].items()
        }
        for found in sets.values():
            places = [place for role in found.roles.values() for place in role.images or ()]
            if not len(found.names) == len(found.images) == len(found.labels) > max(places, default=-1):
                raise ValueError('its lists do not match')
        return Split(sets, list(stored['changes']))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DamagedFileError(f'{path} is damaged ({error}).') from error

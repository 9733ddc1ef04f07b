"""A dataset of a folder of images and, if there is one, a folder of labels."""

import contextlib
import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mmengine.dataset import Compose
from mmseg.datasets import BaseSegDataset
from mmseg.registry import DATASETS

from ..equations import IGNORE
from ..errors import CAGError, raise_faults
from ..formats.annotations import Legend, Request, open_export
from ..formats.annotations.export import parsing
from ..formats.annotations.shapes import Drawing, background_index
from ..formats.described_labels import NAMED_MAPS, NamedLabels, PredictionsOrLabels
from ..formats.folder_scan import scanning_once
from ..formats.gdal import has_world_file
from ..formats.images import inspect, slices_of
from ..formats.imperfect_labels import STYLES, MergedLabels, on_image_grid
from ..formats.kinds import header_of
from ..formats.kinds.pictures import Pictures
from ..formats.labels import LabelCodec, LabelReader
from ..formats.levels import Reading
from ..formats.listing import first_channels, further_masks, list_pictures, pair_labels, without_masks
from ..formats.names import split_ending, split_slice
from ..formats.raster import Header
from ..formats.volumes import check_alike, open_volume
from ..records import Entry, NewSettings
from .blanks import is_blank
from .transforms import LoadAnyImage, replace_steps

_LOADERS = {'LoadImageFromFile': 'mmseg.LoadAnyImage', 'LoadAnnotations': 'mmseg.LoadAnyLabel'}


def _is_plain_picture(path: str) -> bool:
    return split_ending(path)[1].lower() in Pictures.endings and not has_world_file(path)


def _header(path: str) -> Header | None:
    """The header of a file that may be a volume or georeferenced.

    It is ``None`` for a plain picture, which need not be opened, and for a damaged file, which the data check reports.
    """
    if _is_plain_picture(path) or split_slice(path)[1] is not None:
        return None
    try:
        return header_of(path)
    except CAGError:
        return None


def _slices(path: str, reading: Reading | None = None) -> list[str]:
    return slices_of(path, reading) if _header(path) else [path]


def _as_drawn(name: str, image_dir: Path, labels: Path) -> list[str]:
    """The names of a volume's slices if ``labels`` has a folder for it, as `suggest` writes; else just ``name``."""
    if not (labels / name).is_dir():
        return [name]
    return [os.path.relpath(path, image_dir) for path in _slices(str(image_dir / name))]


def _labelled_entries(image: str, label: str, reader: LabelReader, reading: Reading, one_hot: bool) -> list[Entry]:
    if _is_plain_picture(image) and _is_plain_picture(label):
        return [{'img_path': image, 'seg_map_path': label, 'label_codec': reader}]
    drawn = isinstance(reader, Drawing)
    headers, names = [_header(image), None if drawn else _header(label)], _slices(image, reading)
    labels = [label] if drawn or (one_hot and names == [image]) else _slices(label)
    if names != [image] and labels != [label] and not isinstance(reader, MergedLabels):
        check_alike(open_volume(image), open_volume(label))
    elif max(len(names), len(labels)) > 1:
        inspect(image), drawn or inspect(label)  # a damaged file would be the cause
        raise CAGError(
            f'{label}: holds several frames or pages, but its image is flat. Give it one label map, or say that each '
            "page is one class's mask (label_style='one_hot'; --label-style one_hot)."
            if len(names) == 1
            else f'{image}: has {len(names)} slices, and {label} has not. Give it one label volume with as many. If '
            'its pages are channels, load it with pages_as_bands=True.'
        )
    elif all(headers):
        reader = on_image_grid(reader, image, label)
    pairs = zip(names, labels, strict=True)
    return [{'img_path': name, 'seg_map_path': file, 'label_codec': reader} for name, file in pairs]


@DATASETS.register_module()
class FolderDataset(BaseSegDataset):
    """Images under ``data_prefix.img_path``, paired by name with labels under ``data_prefix.seg_map_path``.

    A volume has an entry for each of its slices.

    Args:
        label_values: For each class, its id, or a list of its ids or RGB colours. By default, its index.
        ignore_values: The ids or colours that belong to no class. By default, 255.
        label_channel: The channel that holds the id in colour label files; 0 is red.
        label_suffix: What label names add to image names, such as ``_mask``. By default, inferred.
        cache: Keep decoded files in memory. For small sets read with ``num_workers=0``.
        strict: Raise on unpaired files. Otherwise they are left out and listed in ``faults``.
        label_format: ``coco``, ``labelme``, ``yolo``, ``cvat``, ``label_studio``, ``geojson`` (shapefiles and
            GeoPackages too) or ``class_masks``, for an annotation tool's export; or ``named_maps``, for label maps
            that list their classes. The classes are matched by name, and so are ``ignore_values``.
        label_names: For ``yolo``, and for shapes that have numbers: the name of each class number.
        mask_words: Files in the image folder whose names hold one of these words are masks, and no images.
        partial: Leave out the images that have no label, and take pixels under no shape as unlabelled.
        label_style: ``blurred`` for maps saved as JPEG or with soft edges; ``objects`` where each object has a number;
            ``one_hot`` for a band or page for each class; ``layer`` for one class on a transparent layer.
        skip_unlabelled: Leave out the images that have no label. Pixels under no shape stay background.
        skip_blank: Also leave out the images and slices whose label is all ``ignored``, or, with ``background``, shows
            nothing else.
        unpainted: What the pixels of a label map are that are transparent or hold no data: ``background`` or
            ``ignored``. By default no data is ignored, and transparency means nothing.
        predictions: Some label maps may be corrected output of ``predict``. Those count the classes from 0.
    """

    METAINFO: NewSettings
    IMAGE_SUFFIX = ''
    LABEL_SUFFIXES: Sequence[str] | None = None
    FOLDERS: dict[str, str] = {}

    def __init__(
        self,
        label_values: Sequence[Any] | None = None,
        ignore_values: Sequence[Any] | None = None,
        label_channel: int | None = None,
        label_suffix: str | None = None,
        cache: bool = False,
        strict: bool = True,
        pipeline: Sequence[Any] = (),
        label_format: str | None = None,
        label_names: Sequence[str] | Mapping[int, str] | None = None,
        mask_words: Sequence[str] = (),
        partial: bool = False,
        label_style: str | None = None,
        skip_unlabelled: bool = False,
        skip_blank: str | None = None,
        unpainted: str | None = None,
        predictions: bool = False,
        **kwargs: Any,
    ) -> None:
        if kwargs.pop('reduce_zero_label', False):
            if label_values is not None or label_format is not None:
                raise CAGError('reduce_zero_label cannot go with label_values or label_format. Use ignore_values=[0].')
            count = len({**self.METAINFO, **(kwargs.get('metainfo') or {})}.get('classes', ()))
            label_values, ignore_values = range(1, count + 1), [0, 255, *(ignore_values or ())]
        for key in ('ann_file', 'img_suffix', 'seg_map_suffix', 'backend_args'):
            if kwargs.get(key):
                raise CAGError(
                    f'{type(self).__name__} does not use {key}. Remove it; see docs/data.md for its options.'
                )
        if label_style not in (None, *STYLES):
            raise CAGError(f'label_style is {label_style!r}. Use one of {list(STYLES)}, or leave it out.')
        for key, value in (('skip_blank', skip_blank), ('unpainted', unpainted)):
            if value not in (None, 'background', 'ignored'):
                raise CAGError(f"{key} is {value!r}. Use 'background' or 'ignored', or leave it out.")
        self._skip_blank, self._unpainted, self._predictions = skip_blank, unpainted, predictions
        self._style = STYLES[label_style] if label_style else None
        self._label_options = (label_values, ignore_values, label_channel)
        self._label_suffixes = self.LABEL_SUFFIXES if label_suffix is None else [label_suffix]
        self.cache, self.strict, self.mask_words, self.partial = cache, strict, mask_words, partial
        self._some = partial or skip_unlabelled
        self._export = (label_format, label_names, label_suffix)
        self.faults: list[str] = []
        kwargs.setdefault('data_prefix', self.FOLDERS)
        # Entries are a few paths each, and mmengine cannot serialise the empty list that a faulty folder gives.
        kwargs.setdefault('serialize_data', False)
        super().__init__(pipeline=replace_steps(list(pipeline), _LOADERS), **kwargs)
        # mmseg's confusion_matrix.py and browse_dataset.py read the classes from here.
        self.METAINFO = self.metainfo

    def with_pipeline(self, pipeline: Sequence[Any]) -> 'FolderDataset':
        """The same entries, without a new listing, through another pipeline that begins with the same loader."""
        other = copy.copy(self)
        other.pipeline = Compose(replace_steps(list(pipeline), _LOADERS))
        return other

    def codec_for(self, label_name: str, codec: LabelCodec) -> LabelCodec:
        return codec

    def _images(self, image_dir: Path, skip: Path | None = None) -> list[str]:
        names = without_masks(list_pictures(image_dir, self.faults, skip), self.mask_words)
        return first_channels(names, self._reading.channels)

    @property
    def _reading(self) -> Reading:
        return next((step.reading for step in self.pipeline.transforms if isinstance(step, LoadAnyImage)), Reading())

    def _index_of(self, meaning: str) -> int:
        return IGNORE if meaning == 'ignored' else background_index(self._metainfo['classes'])

    def _map_reader(self, name: str, codec: LabelCodec) -> LabelReader:
        codec = self.codec_for(name, codec)
        if self._unpainted:
            codec = replace(codec, unpainted=self._index_of(self._unpainted))
        reader: LabelReader = self._style(codec) if self._style else codec
        if not self._predictions:
            return reader
        if not (palette := self._metainfo.get('palette')):
            raise CAGError('predictions=True needs metainfo.palette, by which they are known. Add it.')
        return PredictionsOrLabels(reader, tuple(map(tuple, palette)))

    def _labelled(self, image_dir: Path, labels: Path) -> Iterable[tuple[str, Path, LabelReader]]:
        classes, (kind, numbered, suffix) = list(self._metainfo.get('classes', ())), self._export
        legend = Legend(classes, list(self._label_options[1] or ()), self.partial) if kind else None
        if legend is not None and kind != NAMED_MAPS:
            images = self._images(image_dir, labels)
            if kind == 'labelme':
                images = [part for name in images for part in _as_drawn(name, image_dir, labels)]
            request = Request(image_dir, images, legend, self.faults, suffix, self._some)
            return open_export(kind or '', labels, image_dir, [*classes, *legend.ignored], numbered).drawings(request)
        codec = None if legend else LabelCodec.from_config(classes, *self._label_options)
        pairs = pair_labels(
            image_dir, labels, self.faults, self.IMAGE_SUFFIX, self._label_suffixes, self.mask_words, self._some,
            self._reading.channels,
        )  # fmt: skip
        # Where the ending is stated, the other files may be another person's labels.
        further = {} if self._label_suffixes else further_masks(pairs, list_pictures(labels, [], skip=image_dir))
        found = []
        for image, label in pairs:
            with parsing(labels / label, 'a label map', self.faults) if legend else contextlib.nullcontext():
                reader = self._map_reader(label, codec) if codec else NamedLabels.of(str(labels / label), legend)  # type: ignore[arg-type]
                if label in further:
                    reader = MergedLabels(reader, [str(labels / name) for name in further[label]])
                found.append((image, labels / label, reader))
        return found

    @scanning_once()
    def load_data_list(self) -> list[Entry]:
        if self.label_map is not None:
            raise CAGError(f'{type(self).__name__} has fixed classes. Use FolderDataset with label_values for others.')
        if 'img_path' not in self.data_prefix:
            raise CAGError(f'{type(self).__name__} needs data_prefix=dict(img_path=...).')
        image_dir = Path(self.data_prefix['img_path'])
        common: Entry = {'reduce_zero_label': False, 'label_map': None, 'cache': self.cache}
        entries: list[Entry] = []
        if self._reading != Reading():
            common['reading'] = self._reading  # so that checks read a file as the pipeline will
        if self.data_prefix.get('seg_map_path') is None:
            files = (str(image_dir / name) for name in self._images(image_dir))
            entries = [{'img_path': name} for file in files for name in _slices(file, self._reading)]
        else:
            one_hot, reading = self._style is STYLES['one_hot'], self._reading
            for image, label, codec in self._labelled(image_dir, Path(self.data_prefix['seg_map_path'])):
                try:
                    entries += _labelled_entries(str(image_dir / image), str(label), codec, reading, one_hot)
                except CAGError as error:
                    self.faults.append(str(error))
            if self._skip_blank:
                entries = [entry for entry in entries if not is_blank(entry, self._index_of(self._skip_blank))]
        if self.strict:
            raise_faults(self.faults)
        if len({Path(entry['img_path']).stem for entry in entries}) < len(entries):
            # Tells the metric that predictions cannot be named by their file names alone.
            self._metainfo['image_dir'] = str(image_dir)
        return [{**entry, **common, 'seg_fields': []} for entry in entries]

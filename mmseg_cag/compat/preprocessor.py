"""The onedl fork's ``SegDataPreProcessor`` has made ``channel_conversion`` private."""

from mmengine.model import ImgDataPreprocessor
from mmseg.models import SegDataPreProcessor


def apply() -> None:
    if issubclass(SegDataPreProcessor, ImgDataPreprocessor):
        SegDataPreProcessor.channel_conversion = property(lambda self: self._channel_conversion)

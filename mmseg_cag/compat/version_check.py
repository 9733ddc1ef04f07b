"""mmseg 1.2.2 refuses mmcv 2.2.0, the only compiled build for a current torch, although it runs on it."""

from unittest import mock

import mmcv

from ..stack import TRIED_MMCV


def apply() -> None:
    if mmcv.__version__ == TRIED_MMCV:
        with mock.patch.object(mmcv, '__version__', '2.1.0'):
            import mmseg  # noqa: F401

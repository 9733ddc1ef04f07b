"""Category anchor-guided domain adaptation for MMSegmentation.

Importing the package fills mmseg's registries, which is what ``custom_imports`` relies on.
"""

import os
import sys
import warnings

from . import stack
from .config_files import config_path
from .errors import CAGError
from .version import __version__

__all__ = ['CAGError', '__version__', 'adapt', 'answer', 'ask', 'config_path', 'load', 'score']

# Read as torch loads. By default an idle thread spins for so long that two runs starve each other.
if 'OMP_WAIT_POLICY' not in os.environ:
    os.environ.setdefault('GOMP_SPINCOUNT', '3000')
    os.environ.setdefault('KMP_BLOCKTIME', '0')

if not stack.answers_without_torch(sys.argv, sys.orig_argv):
    try:
        from . import compat

        compat.apply()
        from . import datasets, engine, methods, models, parts, report  # noqa: F401
        from .api import stock_inference
        from .api.adapting import adapt
        from .api.answering import answer, ask
        from .api.loading import load
        from .api.scoring import score

        stock_inference.apply()
    except Exception:
        # `mmseg-cag env` has to start on a broken stack in order to explain it.
        _problems = stack.known_problems(stack.installed_versions()) + stack.missing_opencv()
        if not _problems:
            raise
        warnings.warn('mmseg-cag could not load mmseg. ' + ' '.join(_problems), stacklevel=2)

"""The one way from an image to its logits: normalise, pad, run the network, and take the padding off again.

Training's passes, validation, ``predict``, ``ask`` and ONNX export all take it, so they see the same pixels alike.
"""

from .logits import Padding, predicted_logits, predicted_pieces, run_padded
from .tiles import TiledModel

__all__ = ['Padding', 'TiledModel', 'predicted_logits', 'predicted_pieces', 'run_padded']

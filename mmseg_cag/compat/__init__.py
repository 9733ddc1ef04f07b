"""Mends for the OpenMMLab stack, each applied only where its fault is present."""

from . import compiled_ops, distributed, downloads, safe_loading, version_check


def apply() -> None:
    """Call before ``mmseg.models`` or ``mmseg.utils`` is imported."""
    version_check.apply()
    compiled_ops.stand_in()
    safe_loading.apply()
    downloads.apply()
    distributed.apply()
    from . import losses, pictures

    losses.apply()
    pictures.apply()

"""Published methods other than CAG-UDA, each as one file of registered parts beside its config."""

from . import dacs, daformer, mic  # noqa: F401

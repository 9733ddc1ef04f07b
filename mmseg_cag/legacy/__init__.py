"""What only the configs of earlier releases use. Importing it registers these parts."""

from ..engine.labelling import refiners
from . import averaging, briefing, frozen_dino, mean_teacher, opinion  # noqa: F401

refiners._FIRST['opinion'] = briefing.OpinionRefiner

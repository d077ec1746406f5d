"""Settings, the presets that fill them, and the tasks that they frame."""

from flea.settings.framing import Framing
from flea.settings.schema import Settings

__all__ = ["Framing", "Settings"]

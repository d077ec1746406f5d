"""The blood task."""

from flea.tasks import Section


class Options(Section):
    """The `[blood]` table of the settings."""

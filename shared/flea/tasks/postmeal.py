"""The postmeal task."""

from flea.tasks import Section


class Options(Section):
    """The `[postmeal]` table of the settings."""

"""Growing records: `pull` mirrors a Nightscout site, and `watch` forecasts from each new reading."""

MIRROR_FILE = ".mirror.json"  # marks a mirror's folder; the readers pass over hidden files

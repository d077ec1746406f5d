"""What the master and the workers share: formulas, grammars, scores, settings and the wire."""

__version__ = "0.2.0"
# The releases that give today's models from the same settings and data, oldest first. A study or a comparison
# that one of them began can be resumed.
COMPARABLE_VERSIONS = ("0.1.0", __version__)

NOTICE = "Research software, not a medical device. Do not use it to make treatment decisions."

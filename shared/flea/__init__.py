"""What the master and the workers share: formulas, grammars, scores, settings and the wire."""

__version__ = "0.2.0"

NOTICE = "Research software, not a medical device. Do not use it to make treatment decisions."

"""Makes our own use of anything deprecated an error. conftest.py has child processes load this at start."""

import warnings

OUR_MODULES = r"(flea|flea_[a-z]+|benchmarks|tests)(\.|$)"
CATEGORIES = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)

for category in CATEGORIES:
    warnings.filterwarnings("error", category=category, module=OUR_MODULES)

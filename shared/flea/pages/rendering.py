"""The one Jinja environment. Everything put into a page is escaped unless it is `Markup`."""

from functools import cache

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

import flea
from flea.pages.units import number, percent

# A page can load nothing and run nothing, even if some text were ever to slip through unescaped.
CONTENT_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'"
)


@cache
def _environment(package: str) -> Environment:
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader("flea.pages")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        optimized=False,  # most templates are rendered once, so folding constants only costs time
    )
    environment.filters.update(number=number, percent=percent)
    environment.globals.update(
        version=flea.__version__, notice=flea.NOTICE, policy=CONTENT_POLICY, simulated=False, what_if=False
    )
    return environment


def compile_templates(package: str) -> None:
    """For a process that is about to fork: then its children need not each compile them."""
    environment = _environment(package)
    for name in environment.list_templates():
        environment.get_template(name)


def render(package: str, template: str, /, **context: object) -> str:
    """Fill a template from the package's `templates` folder. It can extend and import the shared ones."""
    return _environment(package).get_template(template).render(context)

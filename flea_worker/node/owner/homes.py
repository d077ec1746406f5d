"""A worker's home, and the site's home that may hold it."""

from pathlib import Path

from flea.errors import InputError

SITE_FILE = "site.json"
NODES_FOLDER = "nodes"
_SIGNS_OF_A_WORKER = ("identity.json", "state.json", "policy.toml")


def with_site(home: Path) -> list[Path]:
    """The folders whose approvals and policy hold for this node: its own, then its site's."""
    spellings = (home.absolute(), home.resolve())  # a site may link to a home, or be reached by a link
    sites = [path.parent.parent for path in spellings if path.parent.name == NODES_FOLDER]
    return [home, *[site for site in sites if (site / SITE_FILE).exists()][:1]]


def node_homes(folder: Path) -> list[Path]:
    """Each patient's home in a site's; or the folder itself, if it is a worker's."""
    if (folder / SITE_FILE).exists():
        return sorted(path for path in (folder / NODES_FOLDER).glob("*") if path.is_dir())
    if (folder / "federation.json").exists():
        raise InputError(
            f"{folder} is a master's home, and this is for a node's owner. Give the --home of a worker or a "
            "site. Those of `flea run` are in its folder, under workers/."
        )
    if not any((folder / name).exists() for name in _SIGNS_OF_A_WORKER):
        raise InputError(f"{folder} is no worker's or site's home. Give the folder that was its --home.")
    return [folder]

"""The master's folder: its authority, address and settings. The store and the results lie beside them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from flea.addresses import check_host, is_loopback, join_address
from flea.configuration import MAX_SETTINGS_BYTES, settings_from_json
from flea.errors import InputError
from flea.files import read_small_text, write_atomically
from flea.homes import damaged, occupy, read_document, write_document
from flea.settings import Settings
from flea_master.keys import create_keys

FEDERATION_FILE = "federation.json"
STORE_FILE = "federation.sqlite"
CERTIFICATE_DAYS = 90.0


@dataclass(frozen=True)
class Home:
    path: Path
    hosts: tuple[str, ...]  # tokens carry the first
    port: int
    certificate_days: float = CERTIFICATE_DAYS
    simulated: bool = False

    @property
    def address(self) -> str:
        return join_address(self.hosts[0], self.port)

    @property
    def listen_host(self) -> str:
        """Every interface, unless the federation was set up for this machine alone."""
        return self.hosts[0] if all(map(is_loopback, self.hosts)) else "::"

    @property
    def store_path(self) -> Path:
        return self.path / STORE_FILE

    def settings(self) -> Settings:
        path = self.path / "settings.json"
        text = read_small_text(path, "settings file", MAX_SETTINGS_BYTES)
        try:
            return settings_from_json(text)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def open_home(path: Path) -> Home:
    file = path / FEDERATION_FILE
    if not file.exists():
        raise InputError(f"{path} is no master's home. Check the path, or make one with: flea init {path}")
    values = read_document(file, "federation")
    try:
        home = Home(path, **values)
        hosts = tuple(map(check_host, home.hosts)) if isinstance(home.hosts, list) else ()
        if hosts and type(home.port) is int and 0 < home.port < 2**16 and 0 < home.certificate_days <= 3650:
            return replace(home, hosts=hosts)
    except (TypeError, AttributeError):
        pass
    raise damaged(file)


def create_home(
    path: Path,
    settings: Settings,
    hosts: Sequence[str],
    port: int,
    *,
    certificate_days: float = CERTIFICATE_DAYS,
    simulated: bool = False,
) -> tuple[Home, bool]:
    """The home, and whether it is new. Asking again for the same home changes nothing."""
    if not 0 < certificate_days <= 3650:
        raise InputError(f"Certificates cannot last {certificate_days} days. Choose over 0, and up to 3650.")
    home = Home(path, tuple(dict.fromkeys(map(check_host, hosts))), port, certificate_days, simulated)
    if not (path / FEDERATION_FILE).exists():
        with occupy(path, "FLEA process"):
            if not (path / FEDERATION_FILE).exists():
                _furnish(home, settings)
                return home, True
    existing = open_home(path)
    held, asked = vars(existing) | dict(existing.settings()), vars(home) | dict(settings)
    if changed := [name for name in asked if asked[name] != held[name]]:
        raise InputError(
            f"{path} already holds a federation, which differs in: {', '.join(changed)}. "
            "Nothing was changed. Use it as it is, or choose another folder."
        )
    return existing, False


def _furnish(home: Home, settings: Settings) -> None:
    for name in (STORE_FILE, "results.json", "matrix.csv", "identity.json"):
        if (home.path / name).exists():
            raise InputError(f"{home.path} already holds {name}. Choose an empty folder.")
    unfinished = (home.path / "tls" / "authority.key").exists()
    if (home.path / "settings.json").exists() and not unfinished:
        raise InputError(f"{home.path} already holds a settings.json. Choose an empty folder.")
    create_keys(home.path, home.hosts)
    write_atomically(home.path / "settings.json", settings.model_dump_json(indent=2) + "\n")
    save_home(home)  # last, so that an interrupted `flea init` can simply be repeated


def save_home(home: Home) -> None:
    values = {name: value for name, value in vars(home).items() if name != "path"}
    write_document(home.path / FEDERATION_FILE, "federation", values)

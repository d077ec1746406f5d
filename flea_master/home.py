"""The master's folder: its authority, address and settings. The store and the results lie beside them."""

from dataclasses import dataclass, replace
from pathlib import Path

from flea.errors import InputError
from flea.network.addresses import check_host, is_loopback, join_address
from flea.settings import Settings
from flea.settings.configuration import MAX_SETTINGS_BYTES, settings_from_json
from flea.storage.files import read_small_text
from flea.storage.homes import damaged, read_document, write_document

FEDERATION_FILE = "federation.json"
STORE_FILE = "federation.sqlite"
LOG_FILE = "master.log"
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


def save_home(home: Home) -> None:
    values = {name: value for name, value in vars(home).items() if name != "path"}
    write_document(home.path / FEDERATION_FILE, "federation", values)

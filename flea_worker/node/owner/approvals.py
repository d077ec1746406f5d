"""The grammars that a node runs: the built-in ones, that of the run it joined, and those it was allowed."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

from flea.errors import InputError, did_you_mean
from flea.language.digests import built_in_digests, grammar_digest, plain_grammar
from flea.storage.files import write_atomically
from flea.storage.homes import damaged, read_document, write_document
from flea_worker.node.owner.homes import node_homes, with_site
from flea_worker.node.owner.policy import Policy

JOINED_FILE = "joined.json"
APPROVED_FOLDER, OFFERED_FOLDER = "approved", "offered"  # each holds DIGEST.bnf
MOST_OFFERED = 20


@dataclass(frozen=True)
class Joined:
    """The run that was open when the node joined. The digests are empty if there was none for it."""

    run_id: int = 0
    settings_digest: str = ""
    grammar_digest: str = ""
    greeted: bool = True  # False from joining until the first offer


def read_joined(home: Path) -> Joined | None:
    if not (path := home / JOINED_FILE).exists():
        return None
    try:
        return Joined(**read_document(path, "joined"))
    except TypeError:
        raise damaged(path) from None


def write_joined(home: Path, joined: Joined) -> None:
    write_document(home / JOINED_FILE, "joined", asdict(joined))


def is_approved(home: Path, digest: str, policy: Policy) -> bool:
    joined = read_joined(home) if policy.accept_grammar_on_joining else None
    return (
        digest in built_in_digests()
        or (joined is not None and joined.grammar_digest == digest)
        or any((folder / APPROVED_FOLDER / f"{digest}.bnf").is_file() for folder in with_site(home))
    )


def note_offered(home: Path, grammar: str) -> None:
    """Kept for the owner to read. The oldest go, so that a master cannot fill the disk."""
    write_atomically(home / OFFERED_FOLDER / f"{grammar_digest(grammar)}.bnf", plain_grammar(grammar))
    for path in sorted((home / OFFERED_FOLDER).glob("*.bnf"), key=lambda p: p.stat().st_mtime)[
        :-MOST_OFFERED
    ]:
        path.unlink()


def offered_grammars(homes: Iterable[Path]) -> dict[str, str]:
    """By digest, what these nodes were offered and had no approval for."""
    paths = (path for home in homes for path in (home / OFFERED_FOLDER).glob("*.bnf"))
    return {path.stem: path.read_text(encoding="utf-8") for path in sorted(paths)}


def offered_grammar(folder: Path, digest: str) -> str:
    offered = offered_grammars(node_homes(folder))
    if digest not in offered:
        hint = did_you_mean(digest, offered) if offered else "None is waiting."
        raise InputError(
            f"No grammar with the digest {digest[:64]!r} has been offered to {folder}. {hint} To approve one "
            "in advance, give its file in place of the digest."
        )
    if grammar_digest(offered[digest]) != digest:
        raise InputError(f"{digest}.bnf was edited after it was offered. Restart the node, to get it again.")
    return offered[digest]


def approve(folder: Path, grammar: str) -> Path:
    path = folder / APPROVED_FOLDER / f"{grammar_digest(grammar)}.bnf"
    write_atomically(path, plain_grammar(grammar))
    return path

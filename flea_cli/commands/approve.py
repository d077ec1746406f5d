"""`flea approve`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer


def command(
    home: Annotated[Path, typer.Argument(metavar="DIR", help="A worker's or a site's home.")],
    digest: Annotated[
        str | None,
        typer.Argument(
            metavar="DIGEST",
            help="From the node's log; or a grammar's file, to approve it in advance. "
            "Without it, show the policy and the grammars that wait.",
        ),
    ] = None,
) -> None:
    """Allow a grammar on your node, or on all of a site's. A running node notices by itself."""
    from flea.language.digests import built_in_digests
    from flea.language.grammar import MAX_GRAMMAR_BYTES
    from flea.language.ponyge import respelt
    from flea.storage.files import read_small_text
    from flea_worker.node.owner.approvals import approve, offered_grammar
    from flea_worker.node.owner.homes import node_homes

    node_homes(home)
    if digest is None:
        _show(home)
    elif (word := digest.strip().lower()) in built_in_digests():
        print("That grammar is built in, and needs no approval.", file=sys.stderr)
    else:
        if Path(digest).is_file():
            grammar = respelt(read_small_text(Path(digest), "grammar", MAX_GRAMMAR_BYTES))
        else:
            grammar = offered_grammar(home, word)
        path = approve(home, grammar)
        print(_shown(path.read_text(encoding="utf-8")))
        print(f"Approved {path.stem}. To take that back, delete {path}.", file=sys.stderr)


def _show(home: Path) -> None:
    from flea_worker.node.owner.approvals import is_approved, offered_grammars
    from flea_worker.node.owner.homes import node_homes
    from flea_worker.node.owner.policy import Policy, describe, read_policy

    policies = {folder: read_policy(folder) for folder in (home, *node_homes(home))}
    for folder, policy in policies.items():
        if folder == home or policy != policies[home]:
            print(f"The policy of {folder}: {describe(policy)}")
    waiting = {
        digest: grammar
        for node in node_homes(home)
        for digest, grammar in offered_grammars([node]).items()
        if not is_approved(node, digest, policies[node] or Policy())
    }
    for digest, grammar in waiting.items():
        print(f"\n{_shown(grammar)}\nTo allow it: flea approve {shlex.quote(str(home))} {digest}")
    if not waiting:
        print("No grammar waits for approval.")


def _shown(grammar: str) -> str:
    from flea.network.wire import printable

    return "\n".join(printable(rule, len(rule)) for rule in grammar.splitlines())

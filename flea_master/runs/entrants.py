"""A node's place in one run, and the count of who is where."""

import sqlite3
from dataclasses import astuple, dataclass, field, fields

from flea.v1 import federation_pb2 as pb

# A node sits a run out for these, and stays for the next.
REASONS_TO_SIT_OUT: dict[int, str] = {
    pb.TROUBLE_TOO_LITTLE_DATA: "its record holds too little data for these settings",
    pb.TROUBLE_OLDER_FLEA: "it has an older FLEA, which cannot do this run",
    pb.TROUBLE_NO_VALID_FORMULA: "no formula of this grammar was valid on its record",
    pb.TROUBLE_UNREADABLE_DATA: "it cannot read its data",
    pb.TROUBLE_NO_SENSOR: "its record cannot be a sensor's",
    pb.TROUBLE_NOT_APPROVED: "its owner has not approved the grammar",
    pb.TROUBLE_OVER_BUDGET: "it was asked for more answers than an honest run needs",
    pb.TROUBLE_POLICY_UNREADABLE: "its owner's policy.toml cannot be read",
    pb.TROUBLE_POLICY_TASK: "its owner's policy does not allow this task",
    pb.TROUBLE_POLICY_RUNS: "its owner's policy allows no more runs this week",
    pb.TROUBLE_POLICY_ROUNDS: "its owner's policy allows fewer rounds",
    pb.TROUBLE_POLICY_MODELS: "its owner's policy allows fewer models to be scored",
    pb.TROUBLE_POLICY_CPU: "it has used the CPU time that its owner's policy allows",
    pb.TROUBLE_POLICY_ROWS: "its owner's policy wants more rows behind each figure",
    pb.TROUBLE_CRASHED: "its work on this run crashed again and again",
}
_OTHER_TROUBLES: dict[int, str] = {
    pb.TROUBLE_CHECKPOINT: "its checkpoint is damaged, or no longer matches its data or the settings",
    pb.TROUBLE_BAD_ASSIGNMENT: "it found an assignment invalid",
}


def trouble_text(code: int) -> str:
    return (REASONS_TO_SIT_OUT | _OTHER_TROUBLES).get(code, "see its own log")


@dataclass(frozen=True)
class Entrant:
    """A node that has answered a run's offer, by entering it or by sitting it out."""

    name: str
    newcomer: bool
    first_round: int | None = None  # None if it never entered
    sits_out: int = 0  # a Trouble
    snapshot: int = 0  # that it scores on now
    column_snapshot: int = -1  # that its stored cells were scored on; -1 if that is not known
    overlap: int = pb.OVERLAP_NONE

    @property
    def entered(self) -> bool:
        return self.first_round is not None and not self.sits_out


_COLUMNS = ", ".join(column.name for column in fields(Entrant))


def read_entrants(store: sqlite3.Connection, run: int) -> dict[str, Entrant]:
    rows = store.execute(f"SELECT {_COLUMNS} FROM entrants WHERE run = ?", (run,))
    return {row[0]: Entrant(*row) for row in rows}


def write_entrant(store: sqlite3.Connection, run: int, entrant: Entrant) -> None:
    row = astuple(entrant)
    store.execute(
        f"INSERT OR REPLACE INTO entrants (run, {_COLUMNS}) VALUES (?{', ?' * len(row)})", (run, *row)
    )


@dataclass
class Tally:
    """Names by where they stand. It is kept up node by node, so an answer costs the same at any size."""

    undecided: set[str] = field(default_factory=set)  # asked, but neither entered nor sitting out
    learners: set[str] = field(default_factory=set)  # entered; once rounds begin, those of the open stage
    newcomers: set[str] = field(default_factory=set)  # that have entered or sit out
    sitting_out: set[str] = field(default_factory=set)  # learners that count towards the quorum all the same
    pending: set[str] = field(default_factory=set)  # who owes the open stage an answer
    answered: set[str] = field(default_factory=set)  # learners that gave theirs

    def place(self, name: str, **groups: bool) -> None:
        for group, belongs in groups.items():
            names: set[str] = getattr(self, group)
            (names.add if belongs else names.discard)(name)

"""A record from columns in memory, such as a data frame's, with the checks that a file gets."""

from functools import partial

from flea.errors import InputError, did_you_mean
from flea.names import safe_name
from flea_worker.readers import formats
from flea_worker.readers.folders import check_columns, table_names
from flea_worker.readers.options import ReadOptions
from flea_worker.readers.sources import DEFAULT_OPTIONS, in_users_terms
from flea_worker.readers.tables.opening import typed_table
from flea_worker.readers.tables.rows import Table
from flea_worker.readers.tables.typed import Typed, memory_rows
from flea_worker.record import Record


def read_columns(name: str, columns: Typed, options: ReadOptions = DEFAULT_OPTIONS) -> list[Record]:
    """The one record, called `name`, or one for each id if a column tells several patients apart."""
    where = f"The table of {name}"

    def table() -> Table:
        found = typed_table(where, memory_rows(columns, where), formats.recogniser(options, plain=False))
        return formats.with_format(found, options)

    with in_users_terms(options):
        kind = formats.sniff_tables([table()], where, options)
        check_columns(kind.headers, options)
        ids: dict[str, str | None] = {safe_name(n): i for i, n in table_names(kind.patients).items()}
        if options.patient is not None and ids:
            if (picked := safe_name(options.patient)) not in ids:
                raise InputError(f"{where} has no patient {picked}. {did_you_mean(picked, ids)}")
            ids = {picked: ids[picked]}
        return [
            formats.gather(
                patient,
                where,
                kind.format,
                options,
                partial(lambda draft, id_: formats.read_table(table(), draft, id_), id_=id_in_table),
            )
            for patient, id_in_table in (ids or {safe_name(name): None}).items()
        ]

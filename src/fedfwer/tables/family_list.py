"""The family that `--family` states."""

from fedfwer.study.family import Family
from fedfwer.support.progress import stage
from fedfwer.tables.containers.opening import open_table, place_of
from fedfwer.tables.evidence.rows import check_distinct, cleaned, identifiers_of, read_rows
from fedfwer.tables.remarks import Log
from fedfwer.tables.roles.layout import Layout, choose_identifier, find_test


def read_family(source: str) -> Family:
    """Read a list of one identifier a line, or the identifier column of a table."""
    log = Log()
    with (
        stage(f"Reading {place_of(source)}", 1) as advance,
        open_table(source, log, advance, may_be_list=True) as table,
    ):
        identifier = choose_identifier(table, None, [], log)
        layout = Layout(identifier, test=find_test(table, identifier))
        column = cleaned(identifiers_of(table, layout, read_rows(table, layout, log)))
        check_distinct(column)
    return Family(len(column.cells), column.cells.rename(""))

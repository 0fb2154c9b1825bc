"""The one reader of tables, for every command. docs/tables.md describes what it accepts.

A source becomes a `Table` of text (`containers`), its columns are given roles (`layout`), their cells
become p-values and signs (`pcolumn`, `effects`), and the sites are joined by identifier (`gathering`).
"""

from fedfwer.files.tables.family_list import read_family
from fedfwer.files.tables.gathering import Gathered, gather, read_site
from fedfwer.files.tables.options import TableOptions
from fedfwer.files.tables.text_table import TextTable, read_text_table

__all__ = ["Gathered", "TableOptions", "TextTable", "gather", "read_family", "read_site", "read_text_table"]

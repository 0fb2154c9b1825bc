"""Which columns hold a site's effects, standard errors, z scores and sizes."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from fedfwer.support.errors import FedfwerError
from fedfwer.tables import names
from fedfwer.tables.containers.table import Table
from fedfwer.tables.options import TableOptions
from fedfwer.tables.roles import contents
from fedfwer.tables.roles.known import ToolLayout, keys


class SiteLayout(NamedTuple):
    """One site's columns. Without `pvalue`, the p-values come from `z`, or else from `effect` and `error`."""

    pvalue: int | None = None
    z: int | None = None
    effect: int | None = None
    error: int | None = None
    size: int | None = None

    @property
    def columns(self) -> list[int]:
        return [index for index in self if index is not None]


def statistics_in_place_of_pvalues(
    table: Table, tool: ToolLayout, options: TableOptions, free: list[int], effect: int | None
) -> SiteLayout | None:
    """A z score, or an effect with its standard error. A column Z between 0 and 1 may be a site's p-values."""
    if options.scale is not None or any(names.is_adjusted(table.names[index]) for index in free):
        return None
    effect = find_effect(table, tool, free, []) if effect is None else effect
    error = _find(table, free, [*keys(tool.error), *names.ERRORS], [])
    z = _find(table, free, [*names.Z_SCORES, "ez"], [])
    if z is not None and (error is not None or contents.leaves_unit_range(table, z) or len(free) == 1):
        is_plain = names.key(table.names[z]) == "z" and not contents.leaves_unit_range(table, z)
        return None if is_plain and error is None else SiteLayout(z=z)
    if effect is None or error is None or names.key(table.names[effect]) in names.STATISTICS:
        return None
    if names.is_ratio(table.names[effect]) and not tool.error and "log" not in names.key(table.names[error]):
        raise table.error(
            f"it has no p-values, and {table.quoted(error)} may be the error of the ratio "
            f"{table.quoted(effect)} or of its logarithm. Add p-values, or name the error log_OR_SE."
        )
    return SiteLayout(effect=effect, error=error)


def with_estimates(
    table: Table, tool: ToolLayout, options: TableOptions, free: list[int], site: SiteLayout, is_wide: bool
) -> SiteLayout:
    """Add the columns that the study needs. In a wide table each must carry the site's name, as `beta_A` does."""
    owner = [] if site.pvalue is None else names.owner_of(table.names[site.pvalue])
    owners = [owner] if is_wide else [owner, []]

    def find(*wanted: str) -> int | None:
        found = (_find(table, free, wanted, each) for each in owners)
        return next((index for index in found if index is not None), None)

    if options.uses_effects and site.effect is None:
        found = (find_effect(table, tool, free, each, signs_will_do=options.need_effects) for each in owners)
        site = site._replace(effect=next((index for index in found if index is not None), None))
    if options.need_effects and site.effect is None and site.z is None:
        raise _no_effects(table, is_wide)
    if options.need_estimates and site.effect is not None and site.error is None:
        is_estimate = names.key(table.names[site.effect]) not in names.STATISTICS
        site = site._replace(error=find(*keys(tool.error), *names.ERRORS) if is_estimate else None)
    if options.n_column is not None:
        own = _find(table, free, [names.key(options.n_column)], owner) if is_wide else None
        return site._replace(size=table.find(options.n_column, "--n-column") if own is None else own)
    return site._replace(size=find(*keys(tool.size), *names.SIZES)) if options.need_estimates else site


def find_effect(
    table: Table, tool: ToolLayout, free: list[int], owner: list[str], *, signs_will_do: bool = False
) -> int | None:
    """The effects; or, where only their signs are needed, a statistic that has the same ones."""
    wanted = [*keys(tool.effect), *names.EFFECTS, *(names.STATISTICS if signs_will_do else ())]
    return _find(table, free, wanted, owner)


def _find(table: Table, free: list[int], wanted: Sequence[str], owner: list[str]) -> int | None:
    """The column of numbers with the first of these names, alone or joined to the `owner`'s."""
    numeric = [index for index in free if not contents.holds_words(table, index)]
    own = "".join(owner)
    if own:  # Whole words must match, or the site E would find the column SE.
        numeric = [index for index in numeric if set(owner) < set(names.words(table.names[index]))]
    spellings = [each for key in wanted for each in (key + own, own + key)]
    filled = [index for index in numeric if not contents.is_empty(table, index)]
    found = contents.named(table, filled, spellings)
    return contents.named(table, numeric, spellings) if found is None else found


def _no_effects(table: Table, is_wide: bool) -> FedfwerError:
    if is_wide:
        return table.error(
            "--direction needs an effect for each p-value, which a wide table lacks unless it has "
            "columns like beta_A for site A. Repeat --effect-column in the order of the sites, or give a table "
            "for each site."
        )
    return table.error(
        f"--direction needs the sign of each effect, but found no column of effects among "
        f"{table.labels()}; pick it with --effect-column."
    )


def site_name(column: str) -> str:
    """The site of a column such as `p_A` or `A.pvalue`."""
    word = r"p[_. -]?(?:val(?:ue)?s?)?"
    return re.sub(rf"^{word}[_. :-]+(?=.)|(?<=.)[_. :-]+{word}$", "", column, count=1, flags=re.IGNORECASE)

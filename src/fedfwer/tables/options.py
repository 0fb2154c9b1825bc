"""What the user says about a table."""

from dataclasses import dataclass

from fedfwer.support.errors import FedfwerError

SCALES = ("p", "neg-log10", "ln")


@dataclass(frozen=True)
class TableOptions:
    """The table options of the command line. Whatever is not given is found from the header.

    `p_columns` picks the p-value column, or the site columns of a wide table. `need_effects` asks for
    the sign of each effect, as `--direction` does.
    """

    id_column: str | None = None
    p_columns: tuple[str, ...] = ()
    site_column: str | None = None
    effect_column: str | None = None
    scale: str | None = None
    sheet: str | None = None
    need_effects: bool = False

    def __post_init__(self) -> None:
        if self.scale is not None and self.scale not in SCALES:
            raise FedfwerError(f"--scale is {self.scale!r}, but must be one of {', '.join(SCALES)}.")
        if self.effect_column is not None and not self.need_effects:
            raise FedfwerError(
                "--effect-column has no effect unless the study has a --direction; leave it out."
            )

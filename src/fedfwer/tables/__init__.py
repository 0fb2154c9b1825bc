"""The one way in: a file, a frame, a mapping or an array becomes each site's evidence.

`containers` turn a file into columns, and `roles` decide what each is; `objects` does both for Python's values. From
the resulting `SiteTable`, `evidence` takes checked p-values, signs and sizes, and `joining` puts those in the family's
order. `gathering` leads a study's sites through these stages. docs/tables.md describes what is accepted.
"""

"""The one way in: a file, a frame, a mapping or an array becomes each site's evidence.

`containers` turn it into columns, `roles` decide what each column is, and `evidence` turns them into identifiers,
p-values, signs and sizes. `joining` puts those in the family's order. Each guard runs for each site, wherever its data
came from. `gathering` leads a study's sites through the four. docs/tables.md describes what is accepted.
"""

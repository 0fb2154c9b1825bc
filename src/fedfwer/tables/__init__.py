"""The one way in: a file, a frame, a mapping or an array becomes each site's evidence.

`containers` turn it into columns, `roles` decide what each column is, and `evidence` turns them into identifiers,
p-values, signs and sizes. Every guard is in that last stage, and runs for each site, wherever its data came from.
`gathering` leads a study's sites through the three. docs/tables.md describes what is accepted.
"""

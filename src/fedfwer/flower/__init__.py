"""Reports gathered over Flower. docs/flower.md describes the set-up and what each party trusts.

`collection` leaves a request in a hand-over folder (`handover`) and has the SuperLink run `app` (`superlink`).
There `relay` passes the request to the nodes, where `site` answers it, and writes the answers to the folder.
`roster` then says which node speaks for which site. Only `app` and `relay` import Flower.
"""

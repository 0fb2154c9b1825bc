"""Reports gathered over Flower. docs/flower.md describes the set-up and what each party trusts.

The centre: `link` runs the servers. `collection` leaves a request in a hand-over folder (`handover`) and has the
SuperLink run `app` (`superlink`, `bundle`). There `relay` passes the request to the nodes, and writes their answers
to the folder. `handover` then says which node speaks for which site.

A site: `node` keeps a SuperNode connected, `runner` takes its tasks if the bundle is ours, and `site` answers them.
On a plain SuperNode, `app` calls `site` itself. `programs`, `tether` and `keys` serve both sides.
"""

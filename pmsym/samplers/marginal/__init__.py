"""The marginal posterior, with the states integrated out: the search for modes, and the samplers.

`density` defines the target. `search` finds its modes, by `scans` of θ at the points of a `design`,
and weighs them by `importance` sampling from a `mixture`. That mixture then proposes for
`independence` Metropolis-Hastings chains, which `adaptive` tunes and judges.
"""

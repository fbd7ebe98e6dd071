"""The numerical core of reconciliation. It sees only arrays; `flowrec.structure_solver` gives the rows their ids.

The modules share these symbols, as `docs/method.md` does:

    m, p    the numbers of aggregates and of bottom series. An array over all series has the aggregates first.
    A       the (m, p) matrix that sums the bottom series into the aggregates.
    C       [I, −A]. Values y are coherent if C y = 0, and C y is their incoherence.
    ŷ, x    the base forecasts, and the adjustments x = y − ŷ.
    μ, g    the multipliers of the m equations, and their pull g = Cᵀμ on each series.
    U       the factors of a covariance diag(1 / weights) + U Uᵀ, for correlated errors.
    G       a Gram matrix C D Cᵀ, where D is diagonal. It is only (m, m), and ℓ2 and Newton steps solve with it.

A table is (series, columns). Each column is an independent problem: a step of the horizon, or a sample.

Read from the top down:

    solver, batch       `Solver` takes a table, handles missing forecasts, and makes a `Problem` of each column.
    methods             picks one of the next for a problem, and falls back if that fails.
    projection, side_constraints, smooth, linear, nonconvex, conic
                        one method each. The first three take Newton steps on the dual (`newton`).
    certificate, diagnosis
                        check an answer, or say why there is none.
    equations, gram, nested
                        multiply by C and factorise G.
    temporal_solver, rounding
                        build on `Solver`'s answers, for reconciling across time and for integer flows.
"""

"""Explains to the user, by the names of series and constraints, why a solver found no answer."""

from flowrec.constraints import ConstraintSet
from flowrec.errors import InfeasibleError, InputError, quote_some
from flowrec.solvers.solution import Undetermined, Unsolvable
from flowrec.structure import Structure

# How many names a message shows.
MAX_NAMES = 12
MAX_TERMS = 8  # of the series in the conflicting constraints


def explain_unsolvable(
    error: Unsolvable, structure: Structure, constraints: ConstraintSet, when: str, integer: bool
) -> InputError:
    """Returns the error to raise in place of a solver's.

    The solver's rows count the aggregates, then the constraints, and then the bottom series. `when` names the column,
    and `integer` says whether the error arose in rounding.
    """
    first_constraint = structure.n_aggregates
    series = []
    constraint_rows = []
    for row in error.rows.tolist():
        if row < first_constraint:
            series.append(structure.ids[row])
        elif row < first_constraint + len(constraints):
            constraint_rows.append(row - first_constraint)
        else:
            series.append(structure.ids[row - len(constraints)])

    if isinstance(error, Undetermined):
        cause = "has no base forecast and the aggregates do not determine it; give one"
        return InputError(f"at {when}, {quote_some(series, MAX_NAMES)} {cause}")

    names = list(dict.fromkeys(constraints.names[row] for row in constraint_rows))
    terms = list(dict.fromkeys(term for row in constraint_rows for term in constraints.terms[row]))
    parties = []
    if names:
        noun = "constraints" if len(names) > 1 else "constraint"
        parties.append(f"the {noun} {quote_some(names, MAX_NAMES)} (on {quote_some(terms, MAX_TERMS)})")
    if series:
        parties.append(f"the bounds and fixed values of {quote_some(series, MAX_NAMES)}")
    verdict = "cannot all hold in whole numbers" if integer else "cannot all hold"
    message = f"at {when}, {' and '.join(parties)} {verdict}; loosen one"
    return InfeasibleError(message, list(dict.fromkeys([*series, *terms])), names)

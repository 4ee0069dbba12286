"""What goes with what. One table gives the errors for all that does not, and the tables of docs/limits.md."""

from pyglmm.support.table import COMBINATION_LIMITS, RESULT_LIMITS


def refusal(subject: str, other: str, where: str = "", **names: str) -> str:
    """Word the error for a pair of the table. `where` is the user's own term or rows, and `names` fill the remedy."""
    place = f", as in {where}" if where else ""
    if subject in RESULT_LIMITS:
        feature = f"{other}{place}," if place else other
        return f"A model with {feature} does not support {subject}. {RESULT_LIMITS[subject][other]}"
    return f"A model cannot combine {subject} with {other}{place}. {COMBINATION_LIMITS[subject][other].format(**names)}"

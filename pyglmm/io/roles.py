"""The names that a pedigree's columns go by, and the words that stand for an unknown parent."""

import re
from collections.abc import Iterable

from pyglmm.io.sheets import MISSING

PARENTS = ("dam", "sire", "mgs")

_NAMES = {
    "id": "id animal self individual ind indiv iid offspring progeny",
    "dam": "dam mother mum mom mat seedparent",
    "sire": "sire father dad pat pollenparent",
    "mgs": "mgs mgsire maternalgrandsire maternalgrandfather damsire sireofdam",
}
# These count only where no column has one of the names above, and so does one of those with a suffix: sire_name.
_RARER_NAMES = {
    "id": "anim calf lamb foal chick child kid tag eartag ring name line genotype tier dier individu",
    "dam": "female femaleparent maternal mutter moeder mere mère madre",
    "sire": "male maleparent paternal vater vader pere père padre",
}
_ROLES, _RARER_ROLES = (
    {name: role for role, names in table.items() for name in names.split()} for table in (_NAMES, _RARER_NAMES)
)
_AFFIXES = re.compile(r"^id|(id|no|nr|num|number|code|tag|name|ring)$")

# These stand for an unknown parent, unless an animal has that id.
_WORDS = ("na", "null", "none", "unk", "unknown", "missing")
CODES = ("-1", "-9", "-99", "-999", "?", "-", *("0" * n for n in range(1, 21)))
CODES += tuple(spelt for word in _WORDS for spelt in (word, word.title(), word.upper()) if spelt not in MISSING)
UNKNOWN = (*CODES, "*", *MISSING)


def plain(name: object) -> str:
    """A column's name in lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]", "", str(name).lower())


def usual_role(name: object) -> str | None:
    """`id`, `dam`, `sire` or `mgs`, if a column's name leaves no doubt of it."""
    return _ROLES.get(plain(name)) or _ROLES.get(plain(name).removesuffix("id"))


def role(name: object) -> str | None:
    """Give `id`, `dam`, `sire` or `mgs`, if a column has one of the usual or the rarer names for it."""
    stem = _AFFIXES.sub("", plain(name))
    return usual_role(name) or _RARER_ROLES.get(plain(name)) or _ROLES.get(stem) or _RARER_ROLES.get(stem)


def names_a_pedigree(cells: Iterable[object]) -> bool:
    return len(set(map(role, cells)) - {None}) >= 2

"""Print pyproject.toml's dependencies as requirements for pip, each pinned to its lower bound."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for dependency in project["dependencies"]:
    if not (bounded := re.fullmatch(r"([\w.-]+)>=([\d.]+)(,<[\d.]+)?", dependency)):
        sys.exit(f"Write the dependency {dependency!r} as name>=version, so that its oldest version can be tested.")
    print(f"{bounded[1]}=={bounded[2]}")

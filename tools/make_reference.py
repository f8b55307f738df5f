"""Fill the docs' tables of keys from the classes that define them, and write the API reference.

Usage: python tools/make_reference.py
A table stands between <!-- keys module:Class --> and <!-- end -->. With "less module:Other" after
the class, it leaves out the keys that the other has too.
"""

import pkgutil
import re
from pathlib import Path

from cosim.scenario.reference import option_rows

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLOCK = re.compile(r"(<!-- keys (\S+)(?: less (\S+))? -->\n).*?(<!-- end -->)", re.DOTALL)


def table(name: str, less: str | None) -> str:
    known = pkgutil.resolve_name(less).model_fields if less else {}
    rows = [row for row in option_rows(pkgutil.resolve_name(name)) if row[0] not in known]
    lines = ["| Key | Takes | Default | Meaning |", "|---|---|---|---|"]
    for key, takes, default, meaning in rows:
        shown = default if default in ("", "required") else f"`{default}`"
        lines.append(f"| `{key}` | {takes} | {shown} | {meaning} |")
    return "\n" + "\n".join(lines) + "\n\n"


def filled(text: str) -> str:
    return BLOCK.sub(lambda found: found[1] + table(found[2], found[3]) + found[4], text)


if __name__ == "__main__":
    from api_reference import build

    api, gaps = build()
    (DOCS / "reference" / "api.md").write_text(api, encoding="utf-8", newline="\n")
    for page in DOCS.rglob("*.md"):
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8", newline="\n")
    for gap in gaps:
        print(gap)

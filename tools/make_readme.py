"""Write a run of the quickstart into the README, and draw docs/report.png from its report.

Usage: python tools/make_readme.py runs/quickstart

The picture needs playwright, and Chromium on PATH.
"""

import re
import shutil
import sys
import textwrap
from pathlib import Path

import cosim
from cosim.words import listed

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"(<!-- quickstart -->\n).*?(<!-- end -->)", re.DOTALL)
_LABELS = {
    "nothing": "Doing nothing",
    "batteries": "Batteries alone",
    "no-batteries": "Everything but batteries",
    "mixed": "The mix",
}
_MONEY = ("capital_cost", "npv")
_PICTURE = {"width": 1208, "height": 1400}
_KEEP_IN_PICTURE = """() => {
  const headings = [...document.querySelectorAll("h2")];
  const after = (name) => headings.find((one) => one.textContent == name);
  const maps = (name) => {
    let next = after(name);
    while (!next.querySelector("figure")) next = next.nextElementSibling;
    [...next.children].slice(2).forEach((one) => one.remove());
    return next;
  };
  const kept = [maps("The plan"), maps("The whole year")];
  const tiles = document.querySelector(".tiles");
  while (tiles.nextElementSibling) tiles.nextElementSibling.remove();
  document.body.append(...kept);
  return document.body.offsetHeight;
}"""


def comparison(summary):
    """The table of alternatives, and the sentences on why the winner wins."""
    lines = ["| Design | Limits | Capital ($) | NPV ($) |", "|---|---|--:|--:|"]
    for row in summary["alternatives"]:
        cells = [_LABELS[row["name"]], row["left_out"] or ("hold" if row["feasible"] else "broken")]
        cells += ["" if row["left_out"] else f"{round(row[key]):,}" for key in _MONEY]
        if row["name"] == summary["choice"]["name"]:
            cells = [f"**{cell}**" for cell in cells]
        lines.append(f"| {' | '.join(cells)} |")
    reason = textwrap.fill(
        summary["choice"]["reason"], 100, initial_indent="> ", subsequent_indent="> "
    )
    batteries = summary["plan"]["batteries"]
    kw, kwh = (sum(battery[key] for battery in batteries) for key in ("kw", "kwh"))
    kinds = listed(sorted({measure["kind"] for measure in summary["plan"]["measures"]}))
    plan = f"The plan is {kw:,.0f} kW and {kwh:,.0f} kWh of batteries, with {kinds} measures."
    return "\n".join([*lines, "", reason, "", textwrap.fill(plan, 100)])


def whole_year(summary):
    year, money = summary["year_check"], summary["economics"]
    saved = money["bill_per_year"]["renewables"] - money["bill_per_year"]["storage"]
    return textwrap.fill(
        f"Replayed on all {year['days']} days, the plan cuts the hours outside limits from"
        f" {year['hours_without_plan']:,.0f} to {year['hours_outside_limits']:,.0f}, lowers the"
        f" bill by {saved:,.0f} $ a year, and has an NPV of {money['npv']:,.0f} $. With a perfect"
        f" forecast, that would be {money['with_foresight']['npv']:,.0f} $.",
        100,
    )


def draw(report, picture):
    """The report's first screen, with one pair of its feeder maps and one of its year maps."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport=_PICTURE)
        page.goto(report.resolve().as_uri())
        page.wait_for_selector("body[data-ready]", timeout=90_000)
        height = page.evaluate(_KEEP_IN_PICTURE)
        page.screenshot(path=picture, clip={"x": 0, "y": 0} | _PICTURE | {"height": height - 24})
        browser.close()


def main(folder):
    result, readme = cosim.Result(folder), ROOT / "README.md"
    text = f"{comparison(result.summary)}\n{whole_year(result.summary)}\n"
    filled = BLOCK.sub(lambda old: old[1] + text + old[2], readme.read_text(encoding="utf-8"))
    readme.write_text(filled, encoding="utf-8", newline="\n")
    draw(result.folder / "report.html", ROOT / "docs" / "report.png")


if __name__ == "__main__":
    main(sys.argv[1])

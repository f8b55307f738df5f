"""Run the tutorial's commands, write what they print into the page, and draw its pictures.

Usage: python tools/make_tutorial.py

The pictures need playwright and Pillow, and Chromium on PATH.
"""

import contextlib
import io
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from click.testing import CliRunner

from cosim.cli import main as cosim

PAGE = Path(__file__).resolve().parents[1] / "docs" / "tutorial.md"
FILES = PAGE.with_suffix("")
BLOCK = re.compile(r"```console\n\$ cosim (.*?)\n(.*?)```", re.DOTALL)
"""The arguments of one command, and what it prints on stdout."""

_PICTURES = {"feeder.png": "The plan", "year.png": "The whole year"}
_COLOURS = 128
_FIRST_TWO_FIGURES = """(name) => {
  let next = [...document.querySelectorAll("h2")].find((one) => one.textContent == name);
  while (!next.querySelector("figure")) next = next.nextElementSibling;
  [...next.children].slice(2).forEach((one) => one.remove());
  return next;
}"""


def follow(text, folder):
    """Run the page's commands in a folder, as a reader would. Returns click's result for each."""
    shutil.copy(FILES / "Master.dss", folder)
    results = []
    with contextlib.chdir(folder):
        for line, _ in BLOCK.findall(text):
            arguments = shlex.split(line)
            if arguments[0] == "run":
                arguments += ["--workers", "0"]
            results.append(CliRunner().invoke(cosim, arguments, catch_exceptions=False))
    return results


def draw(report):
    from PIL import Image
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1208, "height": 900})
        page.goto(report.as_uri())
        page.wait_for_selector("body[data-ready]", timeout=90_000)
        for name, heading in _PICTURES.items():
            figures = page.evaluate_handle(_FIRST_TWO_FIGURES, heading).as_element()
            picture = Image.open(io.BytesIO(figures.screenshot())).convert("RGB")
            picture.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(FILES / name, optimize=True)
        browser.close()


def main():
    text = PAGE.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        printed = (result.stdout for result in follow(text, folder))
        text = BLOCK.sub(lambda old: f"```console\n$ cosim {old[1]}\n{next(printed)}```", text)
        PAGE.write_text(text, encoding="utf-8", newline="\n")
        draw(Path(folder, "runs", "scenario", "report.html"))


if __name__ == "__main__":
    main()

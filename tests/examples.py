"""The manual's examples. Run this to draw its pictures again, or only those of some files.

A picture's title, in its Markdown, is the file that the page's own code writes.
"""

import os
import re
import shlex
import sys
import tempfile
import tomllib
from contextlib import chdir
from pathlib import Path

import matplotlib
from PIL import Image

import edfem
from support import ROOT, refusal, succeed

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
DEMOS = sorted(ROOT.glob("demos/*.py"))
GALLERY = ROOT / "docs/gallery.md"
# `bash` blocks install things, and `text` blocks need the user's own files.
BLOCKS = re.compile(r"```(python|sh|toml|csv|nmodl)\n(.*?)```", re.DOTALL)
PICTURES = re.compile(r'!\[.*?\]\((\S+) "(.*?)"\)')
WIDEST = 1200  # pixels


def merged(case, changes):
    """A table with a type, or of initial values, stands whole."""
    for key, value in changes.items():
        is_part = isinstance(value, dict) and "type" not in value and key != "initial"
        is_part &= isinstance(case.get(key), dict)
        case[key] = merged(case[key], value) if is_part else value
    return case


def run_page(page):
    """In the current folder. Returns each picture's place in the manual, with the file drawn."""
    matplotlib.use("agg")
    names, paper, source = {}, edfem.read_case("halnes2013"), page.read_text("utf-8")
    Path("demos").symlink_to(ROOT / "demos")
    for language, text in BLOCKS.findall(source):
        if language == "python":
            exec(text, names)
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                succeed(*shlex.split(line.removeprefix("edfem ")))
        elif target := re.match(r"[#:] (?:add to|save as) (\S+)", text):
            with open(target[1], "a") as file:
                file.write(f"\n{text}")
        elif text.startswith("# with your own file"):
            problems = refusal(edfem.Case, merged(paper.to_dict(), tomllib.loads(text)))
            name = tomllib.loads(re.search("file = .*", text)[0])["file"]
            assert "\n" not in problems and name in problems
        else:
            assert edfem.Case(merged(paper.to_dict(), tomllib.loads(text)))
    return [(page.parent / place, Path(drawn)) for place, drawn in PICTURES.findall(source)]


def run_demo(demo, *flags):
    headless = {"MPLBACKEND": "agg", "NEURON_MODULE_OPTIONS": "-nogui"}
    options = {"env": os.environ | headless, "timeout": 200 if flags else None}
    ranks = 2 if "mpi" in demo.stem else 1
    done = succeed(demo, *flags, program=[sys.executable], ranks=ranks, **options)
    warnings = re.findall("Warning: (.*?) is ", done.stderr)
    assert done.stderr.count("Warning") == len(warnings), done.stderr
    assert warnings == ["mesh: a front in ecs.O2"] * ("infarct" in demo.stem), done.stderr
    place, drawn = PICTURES.search(GALLERY.read_text("utf-8").partition(demo.name)[2]).groups()
    return [(GALLERY.parent / place, Path(drawn))]


def store(picture, place):
    """At the size of a screen, and with few colours, to keep the repository small."""
    scale = min(130 / picture.info["dpi"][0], WIDEST / picture.width, 1)
    picture = picture.convert("RGB").resize([round(scale * n) for n in picture.size], Image.LANCZOS)
    place.parent.mkdir(exist_ok=True)
    picture.quantize(method=Image.MEDIANCUT, kmeans=1, dither=Image.Dither.NONE).save(
        place, optimize=True
    )


if __name__ == "__main__":
    shown = [page for page in PAGES if page != GALLERY and PICTURES.search(page.read_text("utf-8"))]
    for source in (path for path in shown + DEMOS if path.name in sys.argv or len(sys.argv) == 1):
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            for place, drawn in (run_page if source in shown else run_demo)(source):
                store(Image.open(drawn), place)
                print(place.resolve().relative_to(ROOT), flush=True)

"""The page of `edfem view`. Those tests that open it need Chromium on the PATH."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from known_answers.judging import solutes

import edfem
from curved import sphere, written
from edfem._plots.viewer import page
from support import refusal, succeed

CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
TEXT = "</script><img src=x onerror=alert(1)> <b>&amp; $x$ @@DATA@@"


def ramp(axes, mesh=None, **keys):
    """X = 1 + (x + 2 y + 3 z) / 100 um, which stays as it is. Y = t."""
    mesh = mesh or {"size": ["100 um"] * axes, "divisions": [4] * axes}
    slopes = " + ".join(f"{k + 1} * {axis}" for k, axis in enumerate("xyz"[:axes]))
    source = {"type": "constant", "ions": {"Y": 1}, "flux": "0.2 mM/s"}
    keys |= {"mesh": mesh, "title": TEXT, "sources": {"s": source}}
    keys = {"output": {"every": "1 s", "probes": {TEXT: ["50 um"] * axes}}} | keys
    still = {"valence": 0, "immobile": True}
    return edfem.simulate(
        solutes({"X": f"(9 + ({slopes}) / (100*um)) * mM", "Y": 0}, 4, ions__X=still, **keys)
    )


def data_of(text):
    return json.loads(re.search('application/json">(.*?)</script>', text, re.DOTALL)[1])


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    flags = ["--enable-unsafe-swiftshader", "--disable-background-networking", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=flags)


def opened(browser, path):
    tab, trouble = browser.new_context(offline=True).new_page(), []
    for event in ("pageerror", "dialog"):
        tab.on(event, lambda what: trouble.append(what))
    tab.on(
        "request",
        lambda own: own.url.startswith(("file:", "data:", "blob:")) or trouble.append(own),
    )
    tab.goto(Path(path).absolute().as_uri())
    return tab, trouble


def chosen(tab, **values):
    for name, value in values.items():
        count = int(tab.wait_for_selector("body[data-drawn]").get_attribute("data-drawn"))
        control = tab.locator(f"#{name}")
        control.fill(value) if name in ("time", "depth") else control.select_option(value)
        tab.wait_for_selector(f'body[data-drawn="{count + 1}"]')


def test_a_cut_through_a_volume_follows_its_controls(browser):
    tab, trouble = opened(browser, edfem.view(ramp(3), "page.html").path)
    chosen(tab, axis="0", depth="1")
    y, z = np.meshgrid(*[np.linspace(0, 1, 5)] * 2)
    shown = np.array(tab.evaluate("field.data[0].z"))
    assert shown == pytest.approx(9.25 + 2 * y + 3 * z, abs=0.3)  # a wall's node has a mean
    chosen(tab, quantity="ecs.Y", time="3")
    assert np.array(tab.evaluate("field.data[0].z")) == pytest.approx(3, abs=1e-3)
    assert tab.evaluate("Array.from(courses.data[0].y)") == pytest.approx(range(5), abs=1e-3)
    assert tab.inner_text("h1") == tab.title() == tab.locator(".legendtext").text_content() == TEXT
    assert tab.inner_text("#now") == "3 s" and not trouble


@pytest.mark.slow
def test_a_surface_turns_within_a_notebooks_frame(browser):
    result = ramp(3, written("ball.vtu", *sphere(50 * 3**0.5, 400)))
    Path("notebook.html").write_text(edfem.view(result)._repr_html_(), "utf-8")
    tab, trouble = opened(browser, "notebook.html")
    frame = tab.frames[1]
    frame.wait_for_selector("body[data-drawn]")
    before = tab.screenshot()
    tab.mouse.move(300, 350)
    tab.mouse.down()
    tab.mouse.move(420, 380, steps=4)
    tab.mouse.up()
    assert frame.evaluate("field._fullLayout.scene.camera.eye.x") != 1.25
    assert tab.screenshot() != before and not trouble


@pytest.mark.slow
@pytest.mark.parametrize("case", ["halnes2013", "hubel2014"])
def test_a_line_and_a_point_show(browser, case):
    succeed(
        "run",
        case,
        "--set",
        "time.end=120 s",
        "--no-plot",
        "-o",
        "out",
        "--set",
        "output.every=1 s",
    )
    succeed("view", "out")
    tab, trouble = opened(browser, "out/view.html")
    tab.wait_for_selector("body[data-drawn]")
    assert tab.locator("#courses .trace").count() and not trouble


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_a_large_result_is_thinned_and_the_page_says_so(axes):
    mesh = {
        1: {"size": ["100 um"], "divisions": [9000]},
        2: {"size": ["100 um"] * 2, "divisions": [90, 90]},
    }
    mesh = mesh.get(axes) or written("ball.vtu", *sphere(50 * 3**0.5, 9000))
    result = ramp(axes, mesh, output={"every": "0.04 s"})
    whole = page(result, ())
    room = len(whole.encode()) - len(json.dumps(data_of(whole))) + 8e5
    assert not data_of(whole)["note"] and len((text := page(result, (), room)).encode()) < room
    assert "of 101 times" in data_of(text)["note"]


def test_a_slip_is_named():
    result = ramp(1)
    assert "did you mean" in refusal(edfem.view, result, quantities=["ecs.Z"])
    assert ".html" in refusal(edfem.view, result, "page.txt")
    Path("mine.html").write_text("mine")
    assert "already exists" in refusal(edfem.view, result, "mine.html")

import json
import os
import re
import shlex
import shutil
import subprocess
from dataclasses import replace
from html import unescape

import numpy as np
import pytest
from matplotlib.patches import Ellipse, Rectangle
from small_plants import bowl, plant

import certify
from certify.reporting import picture as pictures
from certify.reporting import slices as planes_of
from certify.systems import builtin_text
from solvers.claim import Answer, Box

NAME = "<script>document.title = 'x'</script> & \"$x^\"\nnext"
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
# Reports what the browser made of the page in the frame.
PROBE = """<!doctype html><pre id="out"></pre><iframe src="report.html" width="400" onload="
  const page = this.contentDocument, all = selector => [...page.querySelectorAll(selector)];
  out.textContent = JSON.stringify({
    title: page.title, subject: all('#subject')[0].textContent, scripts: page.scripts.length,
    statuses: all('.status').map(cell => cell.textContent), picture: page.images[0].naturalWidth,
    colour: this.contentWindow.getComputedStyle(all('h1')[0]).color,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    fetched: this.contentWindow.performance.getEntriesByType('resource').length})"></iframe>"""


def draw(result):
    return pictures.draw(result._verification)


def picture(result, kind):
    return pictures.picture(result._verification, kind)


def slices(result):
    return planes_of.slices(result._verification)


def legend(figure):
    return " | ".join(text.get_text() for text in figure.legends[0].get_texts())


@pytest.fixture(scope="module")
def report(riccati_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("a report")
    (folder / "odd.toml").write_text(builtin_text("pendulum").replace('"pendulum"', json.dumps(NAME)))
    assert certify.check(riccati_file, folder / "odd.toml", report=folder / "report.html", plot=folder / "plot.png")
    return folder / "report.html"


def test_the_page_stands_alone_and_its_command_reproduces_it(report, run_certify):
    html = report.read_text(encoding="utf-8")
    assert "Every trajectory that starts" in html and "<script" not in html
    assert [link[:22] for link in re.findall(r'(?:src|href)="([^"]*)', html)] == ["data:image/png;base64,"] * 2
    assert (report.parent / "plot.png").read_bytes().startswith(b"\x89PNG")
    program, *words = shlex.split(unescape(re.search('id="command">(.*?)</pre>', html, re.S)[1]))
    code, out, _ = run_certify(*words, "--json", "-")
    assert (program, code) == ("certify", 0)
    assert f"V ≤ {json.loads(out)['levels']['c2']} stays" in html


@pytest.mark.skipif(BROWSER is None, reason="no Chromium on PATH")
def test_the_page_in_a_browser(report, tmp_path):
    (probe := report.with_name("probe.html")).write_text(PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    words = [BROWSER, *flags.split(), f"--user-data-dir={tmp_path}", probe.as_uri()]
    dom = subprocess.run(words, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(unescape(re.search('id="out">(.*?)</pre>', dom, re.S)[1]))
    assert seen["title"].startswith("Verified: riccati.onnx on <script>")
    assert seen["subject"] == "riccati.onnx on " + NAME.replace("\n", " ")  # a name is kept to one line
    assert seen["statuses"][:4] == ["verified"] * 4
    assert seen["picture"] > 1000
    assert (seen["scripts"], seen["fetched"], seen["overflow"]) == (0, 0, 0)
    red, green, _ = map(int, re.findall(r"\d+", seen["colour"]))
    assert green > red + 50


def test_a_refutation_shows_its_witness_and_where_v_rises():
    system = plant(x="-x + 3*x^3", y="-y")
    result = certify.check(bowl(system), system)
    figure = draw(result)
    assert "decrease fails" in legend(figure) and "V does not fall" in legend(figure)
    assert list(result.conditions["decrease"].witness) in [
        line.get_xydata()[0].tolist() for line in figure.axes[0].lines
    ]
    assert [patch.width / 2 for patch in figure.axes[0].patches if isinstance(patch, Ellipse)] == [pytest.approx(0.1)]


def test_slices_pass_through_the_witness():
    system = plant(a="-a", b="-b", c="-c + 3*c^3", d="-d")
    result = certify.check(bowl(system), system)
    witness, planes = np.array(result.conditions["decrease"].witness), slices(result)
    assert sorted(axis for plane in planes for axis in plane.axes) == [0, 1, 2, 3]
    for plane in planes:
        held = np.square(np.delete(witness, plane.axes)).sum()
        assert plane.value[3, 7] == pytest.approx(plane.ticks[0][7] ** 2 + plane.ticks[1][3] ** 2 + held)
    assert [axes.get_title() for axes in draw(result).axes] == ["slice through the witness"] * 2


def test_open_boxes_are_drawn(riccati):
    result = certify.check(riccati, "pendulum")
    stuck = Answer("unknown", stuck=(Box(np.array([0.0, 0.25]), np.array([0.125, 0.5])),))
    findings = result._verification.findings
    findings["decrease"] = replace(findings["decrease"], rulings=(replace(findings["decrease"].ruling, answer=stuck),))
    (box,) = (patch for patch in draw(result).axes[0].patches if isinstance(patch, Rectangle))
    assert box.get_bbox().bounds == (0, 0.25, 0.125, 0.25)


def test_where_the_flow_is_undefined_is_shown():
    system = plant(x="-x*sqrt(x + 0.5)", y="-y")
    assert "undefined" in legend(draw(certify.check(bowl(system), system, c2=0.1)))


def test_one_state_is_drawn_as_curves():
    system = plant(x="-x")
    assert b"d(x)/dt" in picture(certify.check(bowl(system), system), "svg")


def test_a_check_that_chose_no_levels_still_has_its_files(riccati_file, tmp_path, run_certify):
    files = ["--report", tmp_path / "r.html", "--certificate", tmp_path / "c.json"]
    assert run_certify("check", riccati_file, "--system", "pendulum", "--timeout", 1e-9, *files)[0] == 3
    assert "<h1>Unknown</h1>" in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert run_certify("replay", tmp_path / "c.json")[0] == 3


@pytest.mark.parametrize(
    "flags",
    [
        ["--plot", "nowhere/p.png"],
        ["--plot", "p.txt"],
        ["--report", "."],
        ["--report", "-"],
        ["--certificate", "v.onnx"],
        ["--certificate", "same", "--report", "same"],
        ["--certificate", "same", "--json", "same"],
    ],
)
def test_a_bad_path_is_refused_before_the_proof(flags, riccati_file, tmp_path, monkeypatch, run_certify):
    monkeypatch.chdir(tmp_path)
    shutil.copy(riccati_file, "v.onnx")
    code, out, _ = run_certify("check", "v.onnx", "--system", "pendulum", *flags)
    assert (code, out, os.listdir()) == (2, "", ["v.onnx"])

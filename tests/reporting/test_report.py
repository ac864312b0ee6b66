import base64
import json
import os
import shlex
from xml.etree import ElementTree

import pytest

import gatekit as gk
from gatekit.cli import main

pytestmark = pytest.mark.slow

SCRIPT, DOLLARS = "<script>window.ran=1</script>", r"<b>$\oops{$ 年齢"
OUTCOME = SCRIPT + DOLLARS


@pytest.fixture
def words(tmp_path, monkeypatch):
    """A command whose files have columns named like markup and like mathematics."""
    monkeypatch.chdir(tmp_path)
    data = gk.datasets.make_villages(n_villages=10, rng=0)
    data.units.rename(columns={"outcome": OUTCOME, "age": DOLLARS}).to_csv("u.csv", index=False)
    data.edges.to_csv("e.csv", index=False)
    columns = ["--id", "id", "--treatment", "treated", "--outcome", OUTCOME]
    return ["estimate", "u.csv", "e.csv", *columns, "--features", f"frac1,{DOLLARS}", "--json"]


@pytest.fixture
def exp():
    return gk.datasets.make_villages(n_villages=5, rng=0).experiment()


def test_the_report_in_a_browser(words, page, tmp_path, capsys):
    assert main([*words, "--report", "r.html"]) == 0
    result = json.loads(capsys.readouterr().out)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto((tmp_path / "r.html").as_uri())

    assert page.locator("script, b").count() == 0
    assert page.evaluate("window.ran") is None
    assert SCRIPT in page.locator(".answer").inner_text()
    # The first screen has the conclusion and the plot, and the details are folded.
    assert page.locator("#rows-plot").bounding_box()["y"] < 740
    assert page.locator("details[open]").count() == 0
    page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
    answer = page.locator("#rows").inner_text()
    keys = "estimate", "conf_low", "conf_high", "cautious_low", "cautious_high"
    assert all(f"{result[key]:.3g}".replace("-", "−") in answer for key in keys)
    assert all(note in page.locator("body").inner_text() for note in result["notes"])
    assert page.evaluate("[...document.images].every(i => i.naturalWidth)")
    drawn = base64.b64decode(page.locator("#corners").get_attribute("src").split(",")[1])
    assert DOLLARS in "".join(ElementTree.fromstring(drawn).itertext())
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert (requests, page.problems) == ([page.url], [])

    units, edges = gk.read_table("u.csv"), gk.read_network("e.csv")
    exp = gk.Experiment(units, edges, id="id", treatment="treated", outcome=OUTCOME)
    tests = [gk.spillover_test(exp, beyond, rng=0).p_value for beyond in (0, 1)]
    checks = gk.check_design(exp, rng=0).tidy()["p_value"]
    for table, expected in [("#spillover-tests", tests), ("#design-check", checks)]:
        shown = page.locator(f"{table} td:last-child").all_inner_texts()
        assert shown == [f"{p:.3g}" for p in expected]

    first = (tmp_path / "r.html").read_bytes()
    assert main(shlex.split(page.locator("pre").inner_text())[1:]) == 0
    assert (tmp_path / "r.html").read_bytes() == first


@pytest.mark.parametrize("name", ["u.csv", "link.html", ".", "nowhere/r.html"])
def test_a_report_never_overwrites_an_input(name, words, tmp_path, capsys):
    os.symlink("e.csv", "link.html")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main([*words, "--report", name]) == 2
    assert "report" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_full_disk_leaves_the_earlier_report_and_nothing_else(exp, tmp_path, monkeypatch):
    path = tmp_path / "r.html"
    gk.report(exp, gk.ols(exp, "frac1"), path)
    before = path.read_bytes()

    def fill_up(self, text, **options):
        self.write_bytes(text[:100].encode())
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_text", fill_up)
    with pytest.raises(gk.InputError, match="No space left"):
        gk.report(exp, gk.ols(exp, "num1"), path)
    assert [(p, p.read_bytes()) for p in tmp_path.iterdir()] == [(path, before)]


@pytest.mark.parametrize(
    "estimator",
    [
        gk.difference_in_means,
        lambda exp: gk.hajek(exp, q=0.6, rng=4),
        lambda exp: gk.ols(exp, ["frac1", "village"], se="iid", n_draws=10, rng=5),
        lambda exp: gk.crossfit(exp, ["num1"], learner="linear", se=None, rng=6),
    ],
)
def test_the_call_on_the_page_repeats_the_estimate(estimator, exp, tmp_path):
    fit = estimator(exp)
    gk.report(exp, fit, tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    call = ElementTree.fromstring(text[text.index("<pre>") : text.index("</pre>") + 6]).text
    assert eval(call, {"gk": gk, "exp": exp}).tidy().equals(fit.tidy())


def test_an_estimate_from_another_experiment_is_refused(exp, tmp_path):
    other = gk.datasets.make_villages(n_villages=6, rng=0).experiment()
    with pytest.raises(gk.InputError, match="from this experiment"):
        gk.report(exp, gk.ols(other, "frac1"), tmp_path / "r.html")


@pytest.mark.parametrize("part", ["outcome", "treatment", "network", "design"])
def test_the_fit_of_another_experiment_of_the_same_size_is_refused(part, tmp_path):
    data = gk.datasets.make_villages(n_villages=5, rng=0)
    units = data.units.assign(p=0.5)

    def build(units=units, edges=data.edges):
        names = {"id": "id", "treatment": "treated", "outcome": "outcome"}
        return gk.Experiment(units, edges, design=gk.Bernoulli("p"), **names)

    other = {
        "outcome": build(units.assign(outcome=units["age"])),
        "treatment": build(units.assign(treated=1 - units["treated"])),
        "network": build(edges=201 - data.edges),
        "design": build(units.assign(p=0.45)),
    }[part]
    with pytest.raises(gk.InputError, match=f"another {part}\\."):
        gk.report(build(), gk.ols(other, "frac1"), tmp_path / "r.html")
    if part != "outcome":
        with pytest.raises(gk.InputError, match=f"another {part}\\."):
            gk.plots.weights(build(), gk.ols(other, "frac1"))
    gk.report(build(), gk.ols(build(), "frac1"), tmp_path / "r.html")
    assert (tmp_path / "r.html").exists()

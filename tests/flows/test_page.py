"""`flowrec ui`: its answers, and in `make test-slow` the page in Chromium."""

import json
import re
import shutil
import signal

import pandas as pd
import pytest
from starlette.testclient import TestClient

from flowrec.flows.ui.app import application
from flowrec.tasks.views import network
from flowrec.tasks.views.view import Viewer
from tests.processes import flowrec, start, stop, until
from tests.projects import PATHS, Project, close, days, flat

ODD = "<img src=x onerror=document.title=1>".replace(">", "›") + "&amp;"


@pytest.fixture
def planned(tmp_path):
    """Two nights, the second after a day on which `lone` tripled; with a holiday, a capacity and an odd name."""
    project = Project(tmp_path, flat(), horizon=7, levels=[80], holidays="feasts.csv")
    project.write("feasts.csv", "ds,name\n2024-02-14,<b>Fair</b>\n")
    project.write(
        "paths.csv", pd.DataFrame({"path_id": list(PATHS), "nodes": [one.replace("F", ODD) for one in PATHS.values()]})
    )
    project.set(reconcilers={"flowrec": {"lower": 0, "upper": {"edge:C->B": 9, "edge:C->D": 2.5}}}).run()
    project.write("history.csv", days(lone=21)).run()
    return project


@pytest.fixture
def ask(planned):
    client = TestClient(application(Viewer(planned.config)), "http://127.0.0.1:8040")

    def ask(question, status=200, **given):
        assert (answer := client.get(f"/api/{question}", params=given)).status_code == status
        return answer.json()

    ask.client = client
    return ask


def names(groups):
    return {one["id"] for group in groups for one in group["series"]}


def test_a_series_has_its_past_its_forecast_its_reasons_and_its_relatives(planned, ask):
    assert [one["id"] for one in ask("search", q="a-> EDGE")["matches"]] == ["edge:A->B", "edge:A->C"]
    found = ask("series", id="lone")
    assert found["history"]["y"] == [7] * 42 + [21] and found["earlier"][0]["y"] == pytest.approx([7] * 7)
    assert found["forecast"]["forecast"] == planned.forecast().loc["path:lone"].tolist()
    assert found["holidays"] == [{"ds": "2024-02-14", "name": "<b>Fair</b>"}]
    side = ask("series", id="side")
    assert side["why"]["ordinary"] == [3] * 7 and side["why"]["adjustment"] == pytest.approx([-0.5] * 7)
    edge = ask("series", id="edge:A->B")
    assert names(edge["parents"]) == {"node:A", "node:B"} and names(edge["parts"]) == {
        "path:direct",
        "path:on",
    }
    weeks = ask("series", id="lone", freq="W")
    assert weeks["history"]["y"] == [49] * 6 and weeks["forecast"] == {
        "ds": ["2024-02-18"],
        "forecast": [pytest.approx(21 + 42)],
    }
    assert "no series 'nope'" in ask("series", 400, id="nope")["error"]


def test_attention_follows_a_new_version(planned, ask):
    found = ask("attention", level="path")
    assert [(one["id"], one["forecast"], one["actual"]) for one in found["misses"]["rows"][:1]] == [
        ("path:lone", pytest.approx(7), 21)
    ]
    assert found["binding"][0]["name"] == "edge:C->D" and found["binding"][0]["price"] > 0
    planned.update(close("A", "B"))
    found = ask("attention", level="path")
    assert (
        found["changes"]["since"] == 2
        and found["changes"]["rows"][0]["unique_id"] == "path:direct"
        and found["stranded"]
    )


def test_a_preview_is_what_its_event_then_does_and_the_page_only_reads(planned, ask):
    before, edge = planned.files(), {"source": "A", "target": "B", "step": 2}
    found, event = ask("preview", **edge), ask("event", **edge)
    assert planned.files() == before and event["effective"] == "2024-02-15"
    assert found["moved"]["edge:A->B"] == pytest.approx(-planned.forecast().loc["edge:A->B"][2:].sum())
    planned.update(event)
    assert sum(map(sum, planned.manifest["stranded"].values())) == pytest.approx(found["stranded_total"])
    assert (
        next(one for one in ask("network")["edges"] if one["id"] == "edge:A->B")["closed"] == [False] * 2 + [True] * 5
    )
    assert ask("event", **edge)["type"] == "restore_edge"


def test_a_large_network_is_drawn_around_one_node(ask, monkeypatch):
    monkeypatch.setattr(network, "MAX_EDGES_DRAWN_WHOLE", 3)
    assert ask("network")["focus"] and {one["name"] for one in ask("network", node="E")["nodes"]} == {"E", ODD}


def test_it_answers_only_its_own_name_and_its_own_page(ask):
    get = ask.client.get
    assert get("/api/summary", headers={"host": "shop.example"}).status_code == 400
    assert get("/api/summary", headers={"sec-fetch-site": "cross-site"}).status_code == 403
    assert ask.client.post("/api/summary").status_code == 405
    assert (
        "default-src 'self'" in get("/").headers["content-security-policy"] and len(get("/plotly.js").content) > 10**6
    )


@pytest.mark.slow
def test_in_a_browser(planned):
    from playwright.sync_api import expect, sync_playwright

    assert (chromium := shutil.which("chromium")), "this test needs Chromium: apt install chromium"
    process = start("flowrec", "ui", planned.path, "--port", 0, log=(log := planned.folder / "ui.log"))
    try:
        address, before = until(lambda: re.search(r"http://127.0.0.1:\d+/", log.read_text()), 60)[0], planned.files()
        with sync_playwright() as playwright:
            page, asked, errors = playwright.chromium.launch(executable_path=chromium).new_page(), [], []
            page.on("request", lambda request: asked.append(request.url))
            page.on("pageerror", lambda error: errors.append(error))
            page.on("console", lambda message: message.type == "error" and errors.append(message.text))
            page.goto(address)
            page.get_by_label("Find a series").fill("node: img")
            page.keyboard.press("Enter")
            expect(page.locator("h1")).to_have_text(f"node:{ODD}")
            expect(page.locator(".chart .legend")).to_contain_text("earlier forecasts")
            page.get_by_role("link", name="path:lone").click()
            page.get_by_role("link", name="weeks").click()
            expect(page.locator(".why tr.sum")).to_have_text("forecast63")
            page.get_by_role("link", name="Needs attention").click()
            expect(page.locator("section", has_text="Binding capacities")).to_contain_text("edge:C->D")
            page.get_by_role("link", name="Network").click()
            expect(page.locator(".edge", has_text="C → D").locator(".flow")).to_have_attribute("stroke", "#c62828")
            page.get_by_label("Time").fill("2")
            page.locator(".edge", has_text="A → B").press("Enter")
            expect(page.locator("h3").first).to_contain_text("would be stranded")
            with page.expect_download() as download:
                page.get_by_role("link", name="Download the event").click()
            download.value.save_as(event := planned.folder / "event.jsonl")
            assert not errors and all(url.startswith(address) for url in asked) and not page.locator("img").count()
        assert planned.files() == before and json.loads(event.read_text())["effective"] == "2024-02-15"
        assert "would be stranded" in flowrec("update", planned.path, event, "--dry-run").stdout
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 0
    finally:
        stop(process)

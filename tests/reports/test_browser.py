"""The page in Chromium, as a reader uses it."""

import shutil
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest
from helpers import changed, kinds, small
from playwright.sync_api import sync_playwright
from pytest import approx

import backtest
from backtest.reports.tables import cells

HOSTILE = "</script><img src=x onerror=\"document.title='run'\">"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(executable_path=program, args=flags)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    hedges = [*kinds("unhedged", "vod"), {"kind": "spread-delta", "name": HOSTILE, "rebalance": 12}]
    scenario = small(strategy=hedges, simulation__paths=4000, model__lambda0=3)
    return backtest.run(scenario, tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    return backtest.run(changed("desk", strategy__4=None), tmp_path_factory.mktemp("desk"))


@contextmanager
def opened(browser, folder, width=1366, scripts=True):
    """It must ask for nothing but itself, and raise no error."""
    size = {"width": width, "height": 768}
    page = browser.new_context(viewport=size, java_script_enabled=scripts).new_page()
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.goto((folder / "report.html").as_uri())
    yield page
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert errors == []
    assert page.title() != "run"
    page.context.close()


def hovered(page, chart, panel, share):
    """What every panel's legend shows, with the pointer so far across one of them."""
    area = page.locator(f"[data-chart={chart}] .u-over").nth(panel)
    area.scroll_into_view_if_needed()
    box = area.bounding_box()
    page.mouse.move(box["x"] + share * box["width"], box["y"] + box["height"] / 2)
    page.wait_for_timeout(100)
    return [
        dict(
            zip(
                own.locator(".u-label").all_text_contents(),
                own.locator(".u-value").all_text_contents(),
                strict=True,
            )
        )
        for own in page.locator(f"[data-chart={chart}] .u-legend").all()
    ]


def number(text):
    return float(text.replace(",", ""))


@pytest.mark.slow
def test_choosing_a_tranche_zooming_and_reading_a_value(browser, model):
    story = model._run.manifest.stories[1].model_dump()
    saved = model.table("stories").filter(tranche="10-30%", path=story["path"], strategy=HOSTILE)
    with opened(browser, model.folder) as page:
        assert page.locator(".panel:visible h2").inner_text().startswith("0-10%")
        page.select_option("#tranche", label="10-30%")
        leader = model.summary.filter(tranche="10-30%").sort("rmse").row(0, named=True)
        figures = page.locator(".panel:visible dd b").all_inner_texts()
        assert figures[0] == cells.percent(leader["rmse"])
        assert figures[-1] == cells.percent(-leader["worst"])
        assert page.locator("#section-1 tbody tr:visible").count() == 3

        assert number(hovered(page, "path", 0, 0.01)[0]["years"]) < 0.1
        box = page.locator("[data-chart=path] .u-over").first.bounding_box()
        page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 20)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.75 * box["width"], box["y"] + 20, steps=5)
        page.mouse.up()
        pnl, position, spread, defaults = hovered(page, "path", 2, 0.17)  # all four have zoomed
        assert number(pnl["years"]) == approx(13 / 12, abs=1e-3)
        row = saved.filter((pl.col("time") - 13 / 12).abs() < 1e-6).row(0, named=True)
        assert number(pnl[HOSTILE]) == approx(100 * row["error"], rel=1e-3)
        assert number(position[HOSTILE]) == approx(row["position"], rel=1e-3)
        assert number(spread["index"]) == approx(1e4 * row["index_spread"], rel=1e-3)
        assert number(defaults["defaults"]) == row["defaults"]
        page.get_by_role("button", name="Zoom out").first.click()
        assert number(hovered(page, "path", 2, 0.01)[0]["years"]) < 0.1


@pytest.mark.slow
def test_a_desks_drawdown_and_rolling_risk_are_in_money(browser, desk):
    rows = desk.dates.filter(tranche="desk", strategy="as-traded")
    thousands = desk.summary.filter(tranche="desk")["notional"][0] / 1000 * rows["mean"].to_numpy()
    with opened(browser, desk.folder) as page:
        assert page.locator(".panel:visible h2").inner_text().startswith("desk")
        drawdown, rolling = hovered(page, "time", 0, 0.8)
        day = rows["date"].cast(pl.String).index_of(drawdown["date"])
        fall = thousands[day] - max(thousands[: day + 1].max(), 0)
        assert number(drawdown["as-traded"]) == approx(fall, rel=1e-3)
        risk = np.sqrt(np.mean(np.diff(thousands[day - 60 : day + 1]) ** 2))
        assert number(rolling["as-traded"]) == approx(risk, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("run", ["model", "desk"])
def test_the_first_screen_holds_the_answer_and_a_narrow_one_does_not_overflow(
    browser, run, request
):
    folder = request.getfixturevalue(run).folder
    with opened(browser, folder) as page:
        for part in (".findings", ".panel:visible"):
            box = page.locator(part).bounding_box()
            assert box["y"] + box["height"] < 768
    with opened(browser, folder, width=390) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_without_scripts_every_tranche_and_the_path_still_show(browser, model):
    with opened(browser, model.folder, scripts=False) as page:
        assert page.locator(".panel:visible").count() == 2
        assert page.locator("#section-1 tbody tr:visible").count() == 6
        assert page.locator("#section-2 img").is_visible()
        assert not page.locator("#tranche").is_visible()
        assert page.locator("img").count() == len(model.figures())


def test_on_paper_every_tranche_and_detail_shows(browser, model):
    with opened(browser, model.folder, width=700) as page:
        page.emulate_media(media="print")
        assert page.locator(".panel:visible").count() == 2
        assert page.locator("tbody tr:not(.u-series)").evaluate_all(
            "rows => rows.every(row => row.checkVisibility())"
        )
        assert page.evaluate("document.documentElement.scrollWidth") == 700


@pytest.mark.slow
def test_a_sweep_has_a_page(browser, tmp_path):
    key = "simulation.rebalance"
    table = backtest.sweep(small(strategy=kinds("vod")), {key: [1, 12]}, "out")
    with opened(browser, tmp_path / "out") as page:
        page.select_option("#tranche", label="10-30%")
        shown = page.locator("#section-1 tbody tr:visible").all_inner_texts()
        errors = table.filter(tranche="10-30%")["rmse"]
        assert all(cells.percent(error) in row for error, row in zip(errors, shown, strict=True))
        assert "is least at 12" in page.locator(".findings").inner_text()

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
from backtest.reports.pages import charts, html
from backtest.reports.pages.page import report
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
def opened(browser, folder, width=1366, scripts=True, touch=False):
    """It must ask for nothing but itself, and raise no error."""
    size = {"width": width, "height": 768}
    context = browser.new_context(viewport=size, java_script_enabled=scripts, has_touch=touch)
    page = context.new_page()
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.goto((folder / "report.html").as_uri())
    yield page
    assert {url for url in requests if not url.startswith("data:")} == {page.url.split("#")[0]}
    assert errors == []
    assert page.title() != "run"
    page.context.close()


def hovered(page, chart, panel, share):
    """What every panel's legend shows, with the pointer so far across one of them."""
    area = page.locator(f"[data-chart={chart}] .area").nth(panel)
    area.scroll_into_view_if_needed()
    box = area.bounding_box()
    page.mouse.move(box["x"] + share * box["width"], box["y"] + box["height"] / 2)
    page.wait_for_timeout(100)
    return [
        dict(
            zip(
                own.locator(".label").all_text_contents(),
                own.locator(".value").all_text_contents(),
                strict=True,
            )
        )
        for own in page.locator(f"[data-chart={chart}] .legend").all()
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
        box = page.locator("[data-chart=path] .area").first.bounding_box()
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


@pytest.mark.slow
def test_without_scripts_every_tranche_and_the_path_still_show(browser, model):
    with opened(browser, model.folder, scripts=False) as page:
        assert page.locator(".panel:visible").count() == 2
        assert page.locator("#section-1 tbody tr:visible").count() == 6
        assert page.locator("#section-2 h3:visible").count() == 2
        assert not page.locator("#tranche").is_visible()
        assert page.locator("img[src*='image/png']").count() == len(model.figures()) - 2  # charted


def test_on_paper_every_tranche_and_detail_shows(browser, model):
    with opened(browser, model.folder, width=700) as page:
        page.emulate_media(media="print")
        assert page.locator(".panel:visible").count() == 2
        assert page.locator("tbody tr").evaluate_all(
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


def legend(page, chart):
    own = page.locator(f"[data-chart={chart}] .legend").first
    parts = (own.locator(part).all_text_contents() for part in (".label", ".value"))
    return dict(zip(*parts, strict=True))


def years_in_view(page):
    first, last = (number(hovered(page, "path", 0, share)[0]["years"]) for share in (0.01, 0.99))
    return last - first


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """It has costs, and a book with no notional."""
    scenario = small(
        strategy=kinds("unhedged", "vod", "spread-delta"),
        simulation__paths=500,
        simulation__exact=True,
        model__lambda0=3,
        book=[{"name": "both", "holds": {"0-10%": 1, "10-30%": -1}}],
        costs={"index_half_spread": "5bp"},
    )
    return backtest.run(scenario, tmp_path_factory.mktemp("crowded"))


@pytest.mark.slow
def test_the_figures_and_stills_follow_the_chooser_even_after_back(browser, model):
    with opened(browser, model.folder) as page:
        page.locator("#section-2 summary").click()
        first = page.locator("#section-2 img:visible").first.get_attribute("src")
        page.select_option("#tranche", label="10-30%")
        assert page.locator("#section-2 .still h3:visible").inner_text().startswith("10-30%")
        assert page.locator("#section-2 img:visible").first.get_attribute("src") != first
        for leave in (lambda: None, page.locator("nav a").last.click):
            leave()
            page.goto("about:blank")
            page.go_back()
            assert page.locator("#tranche option:checked").inner_text() == "10-30%"
            assert page.locator(".panel:visible h2").inner_text().startswith("10-30%")
            assert page.locator("[data-chart=time] h3").inner_text() == "10-30%"


@pytest.mark.slow
def test_without_scripts_a_desk_has_its_books_path_and_drawdown(browser, desk):
    with opened(browser, desk.folder, scripts=False) as page:
        for title in ("desk. Drawdown", "desk. P&L so far"):
            image = page.get_by_alt_text(title).first
            assert image.is_visible()
            assert image.evaluate("image => image.naturalWidth") > 0
    assert (desk.folder / "report.html").stat().st_size < 6e6


@pytest.mark.slow
def test_a_page_opens_on_its_book_and_through_time_ends_at_the_key_figure(browser, crowded):
    with opened(browser, crowded.folder) as page:
        assert page.locator(".panel:visible h2").inner_text().startswith("both")
        page.select_option("#tranche", label="0-10%")
        for row in crowded.summary.filter(tranche="0-10%").iter_rows(named=True):
            end = number(legend(page, "time")[row["strategy"]])
            assert end == approx(100 * row["ranked_rmse"], rel=1e-3)
        assert "from the paths alone" in page.locator("[data-chart=time]").inner_text()


@pytest.mark.slow
def test_recorded_hedges_never_drop_out_of_a_chart(browser, desk, monkeypatch, tmp_path):
    monkeypatch.setattr(charts, "_MOST_STRATEGIES", 1)
    (tmp_path / "report.html").write_bytes(html.render(report(desk._run), {}))
    with opened(browser, tmp_path) as page:
        for chart in ("path", "time"):
            assert "as-traded" in legend(page, chart)
            assert "unhedged" not in legend(page, chart)


@pytest.mark.slow
def test_a_chart_is_read_and_zoomed_by_keyboard(browser, model):
    with opened(browser, model.folder) as page:
        whole = years_in_view(page)
        page.get_by_role("button", name="Later").first.focus()
        for key in ("Tab", "Home", "ArrowRight", "ArrowRight"):
            page.keyboard.press(key)
        time = model.table("stories")["time"].unique().sort()[2]
        assert number(legend(page, "path")["years"]) == approx(time, rel=1e-3)
        page.keyboard.press("+")
        assert years_in_view(page) == approx(whole / 2, rel=0.1)
        page.keyboard.press("0")
        assert years_in_view(page) == whole


@pytest.mark.slow
def test_a_chart_is_read_and_zoomed_by_touch(browser, model):
    with opened(browser, model.folder, width=390, touch=True) as page:
        whole = years_in_view(page)
        box = page.locator("[data-chart=path] .area").first.bounding_box()
        middle, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        page.touchscreen.tap(middle, y)
        assert number(legend(page, "path")["years"]) == approx(whole / 2, rel=0.1)
        screen = page.context.new_cdp_session(page)
        for kind, gap in (("touchStart", 30), ("touchMove", 60), ("touchMove", 90)):
            fingers = [{"x": middle - gap, "y": y}, {"x": middle + gap, "y": y}]
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
        screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        assert years_in_view(page) == approx(whole / 3, rel=0.15)


@pytest.mark.slow
def test_names_stay_in_view_on_a_phone(browser, desk):
    with opened(browser, desk.folder, width=390) as page:
        table = page.locator("#section-1 .scroll").first
        assert table.evaluate("box => (box.scrollLeft = 9999, box.scrollLeft)") > 50
        assert table.locator("td:visible", has_text="as-traded").bounding_box()["x"] >= 0


@pytest.mark.slow
def test_printed_tables_are_legible_and_fit_the_sheet(browser, desk):
    with opened(browser, desk.folder, width=688) as page:
        page.emulate_media(media="print")
        sizes = page.locator("td").evaluate_all(
            "cells => cells.map(cell => parseFloat(getComputedStyle(cell).fontSize))"
        )
        assert min(sizes) * 72 / 96 >= 8
        assert page.evaluate("document.documentElement.scrollWidth") == 688


@pytest.mark.slow
def test_six_key_figures_share_one_printed_row(browser, desk):
    with opened(browser, desk.folder, width=688) as page:
        page.emulate_media(media="print")
        page.evaluate(
            "const dl = document.querySelector('dl'); dl.append(dl.children[0].cloneNode(true))"
        )
        boxes = [cell.bounding_box() for cell in page.locator("dl").first.locator("> div").all()]
        assert len(boxes) == 6
        assert len({box["y"] for box in boxes}) == 1

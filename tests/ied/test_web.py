"""The page and the report, in Chromium."""

import re
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from ied.analyze import play, play_records
from ied.commands.admin import create_token
from ied.files import read_line
from ied.web.report import write_report
from logic.line.model import DC_CHANNELS
from sv_ingest.formats import read_record
from sv_ingest.records.comtrade_writer import write_comtrade
from testgen.grid import write_grid
from testgen.shipped import CONFIG
from tests.commands import run
from tests.grids import network
from tests.ied.station import client, configure, engineered, mixed, replay

expect.set_options(timeout=30_000)
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser(tool):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=tool("chromium"))


@pytest.fixture
def page(browser):
    """It fails the test on any error of a script, any breach of the page's policy, and any outside asset."""
    page, problems = browser.new_page(viewport={"width": 1440, "height": 1200}), []
    page.set_default_timeout(60_000)
    local = ("http://127.0.0.1:", "file:", "data:", "blob:")
    page.on("pageerror", problems.append)
    page.on("console", lambda message: "Content Security" in message.text and problems.append(message.text))
    page.on("request", lambda request: request.url.startswith(local) or problems.append(request.url))
    yield page
    page.close()
    assert problems == []


def assert_shows_the_fault(page):
    expect(page.locator("h1")).to_contain_text("Fault on the − pole, 1\u202f234.")
    expect(page.locator("svg.line")).to_contain_text("km from A")
    for text in ("Voltage, kV", "Current, kA", "Lattice", "Wavefront"):
        expect(page.locator("#plot")).to_contain_text(text)
    expect(page.get_by_role("row").filter(has_text="A · Wavefront").first).to_contain_text("limit")

    def span_ms():
        low, high = page.evaluate("document.getElementById('plot').layout.xaxis.range")
        return high - low

    before, box = span_ms(), page.locator("#plot .nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + 100, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 300, box["y"] + 50, steps=4)
    page.mouse.up()
    page.wait_for_function(f"() => document.getElementById('plot').layout.xaxis.range[1] < {before / 2}")
    assert span_ms() == pytest.approx(before * 200 / box["width"], rel=0.05)


def test_a_fault_the_monitor_and_the_api_docs(page, faulted):
    page.goto(faulted[0].url)
    expect(page.get_by_role("button", name="Trip", exact=True)).to_be_disabled()
    page.get_by_role("link", name="Faults").click()
    assert_shows_the_fault(page)
    with page.expect_download() as download:
        page.get_by_role("button", name="Download COMTRADE").click()
    assert zipfile.ZipFile(download.value.path()).namelist()[0] == "A-L1-000002.cfg"
    page.get_by_role("link", name="Line monitor").click()
    expect(page.locator(".tile").nth(1)).to_contain_text("1\u202f995–2\u202f030")
    page.get_by_role("link", name="API").click()
    expect(page.get_by_text("/api/v1/settings/rollback")).to_be_visible()


def test_the_far_ends_record_is_drawn_beside_this_ends(page, faulted, tmp_path):
    a, b = faulted
    (far_fault, *_), zipped = b.get("faults"), tmp_path / "far.zip"
    with client(b.path) as api:
        zipped.write_bytes(api.get(f"records/{far_fault['record']}").content)
    page.goto(f"{a.url}/#faults")
    page.get_by_role("button", name="Add the far end").click()
    expect(page.locator("#toast")).to_contain_text("Sign in first")
    page.evaluate("token => sessionStorage.setItem('token', token)", create_token(a.path, "far end", "viewer"))

    def give(files, map_=""):
        page.get_by_role("button", name="Add the far end").click()
        page.get_by_label("Files").set_input_files(files)
        page.get_by_label("Map").fill(map_)
        page.get_by_role("button", name="Show", exact=True).click()

    give({"name": f"{MARKUP}.cev", "mimeType": "text/plain", "buffer": b'"FID","0143"'})
    expect(page.locator("#toast")).to_contain_text(f"{MARKUP}.cev: is an SEL compressed event report")
    give(zipped, "IP=-IP")
    expect(page.locator("#plot .legend")).to_contain_text("− pole at B")
    expect(page.locator("#main")).to_contain_text("the polarity of IP or IN at B looks reversed")
    trace = page.evaluate("document.getElementById('plot').data.find((trace) => trace.name === '− pole at B')")
    front_ms = next(ms for ms, kv in zip(trace["x"], trace["y"], strict=True) if kv > -450)
    assert front_ms == pytest.approx((3500 - 2 * 1234.5) / 296.029, abs=0.1)
    assert_shows_the_fault(page)


def test_the_report_of_a_record_too_short_for_a_verdict(page, fault_records, tmp_path):
    for end, path, wave_ms in zip("AB", fault_records, (29.17, 32.66), strict=True):
        block = read_record(path).block(DC_CHANNELS).cut(round(96 * (wave_ms - 4.7)), round(96 * (wave_ms + 0.3)))
        write_comtrade(tmp_path / f"{end}.cfg", block, DC_CHANNELS, 96000, end, 50)
    played = play_records(CONFIG / "lines/lcc-3500.toml", tmp_path / "A.cfg", tmp_path / "B.cfg")
    write_report(tmp_path / "r.html", played)
    page.goto((tmp_path / "r.html").as_uri())
    expect(page.locator("h1")).to_contain_text(re.compile("A wave, 1\u202f23[345]"))
    expect(page.get_by_text("No verdict", exact=True)).to_be_visible()
    expect(page.locator("#plot")).to_contain_text("Voltage, kV")


def test_an_engineer_watches_commands_and_changes_settings(page, station_files, fault_records):
    path = configure(station_files[0], name=f'"{MARKUP}"')
    with engineered(path) as (station, api), ThreadPoolExecutor() as pool:
        page.goto(station.url)
        expect(page.locator("#station")).to_have_text(f"Station {MARKUP}")
        pool.submit(replay, [path], fault_records[:1], lead_in_s=4)
        expect(page.locator(".tile").first).to_contain_text(re.compile(r"(49\d|50\d)\.\dkV"))
        expect(page.get_by_text("− pole: locked out")).to_be_visible()

        page.get_by_role("button", name="Sign in").click()
        page.get_by_label("Token").fill(api.headers["Authorization"].split()[1])
        page.keyboard.press("Enter")
        page.get_by_role("button", name="Trip", exact=True).click()
        page.get_by_label("Poles").select_option("+")
        page.get_by_label("Reason").fill(MARKUP)
        page.keyboard.press("Enter")
        expect(page.get_by_text("+ pole: locked out")).to_be_visible()
        page.get_by_role("link", name="Events").click()
        expect(page.get_by_text(f"TRIP +: by engineer: {MARKUP}")).to_be_visible()

        page.get_by_role("link", name="Settings").click()
        fields = sum(map(len, api.get("settings").json()["terminals"]["L1"].values()))
        expect(page.locator(".setting")).to_have_count(fields)
        field = page.get_by_label("restart.deionisation_ms")
        expect(page.locator(".setting", has=field)).to_contain_text("20 to 5000ms")
        field.fill("222")
        page.get_by_role("button", name="Review changes").click()
        expect(page.get_by_role("dialog")).to_contain_text("restart.deionisation_ms150222")
        page.get_by_role("button", name="Apply").click()
        expect(page.get_by_text("150 → 222")).to_be_visible()
        assert api.get("settings").json()["changed"] == {"L1": {"restart": {"deionisation_ms": 222}}}
    expect(page.locator("#health")).to_have_text("No connection")


def test_an_outside_element_is_on_the_pages_of_the_terminal_that_it_suits(page, tmp_path, fault_records):
    with engineered(path := mixed(tmp_path)) as (station, api):
        replay([path], fault_records[:1])
        page.goto(station.url)
        expect(page.get_by_role("row").filter(has_text="Pole sag")).to_contain_text("Alarm")
        page.get_by_role("link", name="Faults").click()
        expect(page.get_by_role("row").filter(has_text="A · Pole sag").first).to_contain_text("(limit 0.7)")

        page.get_by_role("button", name="Sign in").click()
        page.get_by_label("Token").fill(api.headers["Authorization"].split()[1])
        page.keyboard.press("Enter")
        page.get_by_role("link", name="Settings").click()
        field = page.get_by_label("pole_sag.below_pu")
        expect(page.locator(".setting", has=field)).to_contain_text("a pole has sagged0.1 to 0.95pu")
        expect(page.get_by_label("thomas.mode")).to_have_count(0)
        field.fill("0.6")
        page.get_by_role("button", name="Review changes").click()
        page.get_by_role("button", name="Apply").click()
        expect(page.get_by_text("pole_sag.below_pu: 0.7 → 0.6")).to_be_visible()

        page.get_by_label("Terminal", exact=True).select_option("L2")
        expect(page.get_by_label("thomas.mode")).to_be_visible()
        expect(page.get_by_label("broken.mode")).to_have_value("alarm")
        expect(page.get_by_label(re.compile(r"^(poles|pole_sag)\."))).to_have_count(0)


def test_a_foreign_page_gets_nothing(page, faulted, tmp_path):
    def refused():
        text = httpx.get(f"{faulted[1].url}/metrics", trust_env=False).text
        return float(next(iter(re.findall(r'code="403"} (\S+)', text)), 0))

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as foreign:
        threading.Thread(target=foreign.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{foreign.server_port}/")
        foreign.shutdown()
    attempt = "([url, options]) => fetch(url, options).then((answer) => answer.text(), () => 'blocked')"
    trip = {"method": "POST", "mode": "no-cors", "body": '{"command": "trip"}'}
    assert page.evaluate(attempt, [f"{faulted[1].url}/api/v1/faults", {}]) == "blocked"
    assert page.evaluate(attempt, [f"{faulted[1].url}/api/v1/commands", trip]) == "blocked"
    assert refused() == 2
    assert len(faulted[1].get("orders")) == 2


def test_the_report_is_the_same_view_in_one_file(page, line, fault_records, tmp_path):
    line.write_text(line.read_text().replace('"lcc-3500"', f'"</script>{MARKUP}"'))
    done = run(
        "ied", "analyze", line, "--a", fault_records[0], "--b", fault_records[1], "--report", tmp_path / "r.html"
    )
    assert "End B: TRIP" in done.stdout
    page.goto((tmp_path / "r.html").as_uri())
    expect(page.get_by_text(f"</script>{MARKUP}")).to_be_visible()
    expect(page.get_by_text("Distance from B")).to_be_visible()
    assert_shows_the_fault(page)


def test_a_place_by_impedance_is_named_so(page, tmp_path):
    line = CONFIG / "lines/ac-200.toml"
    event = "--fault-km", "70", "--conductors", "b", "--rate-hz", "2000", "--at-ms", "120", "--after-ms", "90"
    run("ied-testgen", "simulate", line, *event, "--out", tmp_path)
    run("ied", "analyze", line, "--a", tmp_path / "A.cfg", "--b", tmp_path / "B.cfg", "--report", tmp_path / "r.html")
    page.goto((tmp_path / "r.html").as_uri())
    expect(page.get_by_text("by the impedance from both ends", exact=True).first).to_be_visible()
    expect(page.get_by_text("single ended, by impedance").first).to_be_attached()


def test_an_engineer_puts_a_terminal_in_test(page, station_files):
    with engineered(configure(station_files[0])) as (station, api):
        page.goto(station.url)
        expect(page.get_by_role("button", name="Test mode")).to_be_disabled()
        page.get_by_role("button", name="Sign in").click()
        page.get_by_label("Token").fill(api.headers["Authorization"].split()[1])
        page.keyboard.press("Enter")
        page.get_by_role("button", name="Test mode").click()
        page.get_by_label("Mode", exact=True).select_option("test")
        page.get_by_label("Simulation").select_option("yes")
        page.get_by_role("button", name="Set the mode").click()
        expect(page.get_by_text("Test: no real orders")).to_be_visible()
        expect(page.get_by_text("Waiting for simulated data")).to_be_visible()


def test_a_notebook_shows_the_figure_with_no_network(page, tmp_path, line, fault_records):
    named = read_line(Path(line)).model_copy(update={"name": MARKUP})
    a, b = (read_record(path).block(named.channels).values for path in fault_records)
    output = play(named, a, b, rate_hz=96_000).figure()._repr_mimebundle_()["text/html"]
    (tmp_path / "notebook.html").write_text(f"<meta charset=utf-8>{output}", encoding="utf-8")
    page.goto((tmp_path / "notebook.html").as_uri())
    figure = page.frame_locator("iframe")
    expect(figure.locator(".gtitle")).to_have_text(MARKUP)
    expect(figure.locator(".annotation-text").first).to_contain_text("A: trip -, at 1234.")
    expect(figure.locator(".scatterlayer .js-line")).to_have_count(8)


def test_a_busbar_fault_and_the_settings_of_the_unit(page, tmp_path):
    (tmp_path / "bus.toml").write_text('events = [{ kind = "bus-fault", bus = "3", conductors = "+-" }]')
    grid = CONFIG / "networks/four-terminal.toml"
    options = "--events", tmp_path / "bus.toml", "--after-ms", 20, "--rate-hz", 24_000, "--out", tmp_path / "records"
    assert run("ied-testgen", "loop", grid, *options).returncode == 0
    path = write_grid(tmp_path, network("four-terminal"), 24_000)[2]
    with engineered(path) as (station, api):
        replay([path], [tmp_path / "records/32.cfg"], lead_in_s=1)
        page.goto(f"{station.url}/#faults")
        expect(page.locator("h1")).to_contain_text("of the busbar")
        expect(page.locator(".tile").nth(2)).to_contain_text("Busbar differential")
        (found,) = api.get("faults").json()
        assert (found["trip"], found["busbar"], found["overruled"]) == (True, True, None)

        page.get_by_role("button", name="Sign in").click()
        page.get_by_label("Token").fill(api.headers["Authorization"].split()[1])
        page.keyboard.press("Enter")
        page.get_by_role("link", name="Settings").click()
        page.get_by_label("busbar.dead_ms").fill("222")
        page.get_by_role("button", name="Review changes").click()
        expect(page.get_by_role("dialog")).to_contain_text("Group 1, busbar.dead_ms300222")
        page.get_by_role("button", name="Apply").click()
        expect(page.locator(".setting.changed")).to_have_count(1)
        assert api.get("settings").json()["busbar"]["dead_ms"] == 222

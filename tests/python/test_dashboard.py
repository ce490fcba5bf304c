"""The web page, in Chromium."""

import json
import os
import random
import re
import shutil
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path

import httpx
import pytest
from playwright.sync_api import Browser, Locator, Page, Route, expect, sync_playwright
from servers import PATIENCE_SECONDS, Server, dvs, one_process, three_nodes, wait_until

CONFIG = {"vectors": {"size": 2, "distance": "Euclid"}}
LARGEST_ID = 2**64 - 1
MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"
ODD_NAME = "a&amp;b 'c' #%20é"

expect.set_options(timeout=PATIENCE_SECONDS * 1000)


@pytest.fixture(scope="module")
def browser() -> Iterator[Browser]:
    program = shutil.which(os.environ.get("TEST_CHROMIUM", "chromium"))
    assert program, "Chromium is missing: run scripts/prepare, or name it in TEST_CHROMIUM"
    # Nothing but loopback resolves, so the browser cannot call its makers.
    rules = "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[rules, "--no-proxy-server"])


@pytest.fixture
def page(browser: Browser) -> Iterator[Page]:
    """A page that must not throw, break its own policy, or ask anything of another server."""
    with browser.new_context() as context:
        context.set_default_timeout(PATIENCE_SECONDS * 1000)
        page = context.new_page()
        errors: list[str] = []
        logs: list[str] = []
        hosts: set[bytes] = set()
        page.on("pageerror", lambda error: errors.append(error.message))
        page.on("console", lambda message: logs.append(message.text))
        page.on("request", lambda request: hosts.add(httpx.URL(request.url).netloc))
        yield page
        assert errors + [log for log in logs if "Content Security Policy" in log] == []
        assert len(hosts) == 1, hosts


def create(http: httpx.Client, name: str, points: list[dict[str, object]]) -> None:
    path = f"/collections/{name.replace('%', '%25').replace('#', '%23')}"
    http.put(path, json=CONFIG).raise_for_status()
    http.put(f"{path}/points", json={"points": points}).raise_for_status()


@pytest.fixture(scope="module")
def filled(folders: Path) -> Iterator[Server]:
    """A server of this module's own, since its tests count collections and requests."""
    folder = Path(tempfile.mkdtemp(dir=folders))
    with one_process(folder) as server, server.http() as http:
        line = [{"id": i, "vector": [i, 0], "payload": {"even": i % 2 == 0}} for i in range(45)]
        create(http, "line", line)
        odd = [(LARGEST_ID - step, step) for step in range(3)]
        create(
            http,
            ODD_NAME,
            [{"id": id, "vector": [x * x, 0], "payload": {MARKUP: MARKUP}} for id, x in odd],
        )
        yield server


def button(page: Page, label: str) -> Locator:
    return page.get_by_role("button", name=label, exact=True)


def card(page: Page, name: str) -> Locator:
    return page.get_by_role("article", name=name, exact=True)


def expect_ids(page: Page, *ids: int) -> None:
    expect(page.locator("#points td:first-child")).to_have_text([str(id) for id in ids])


def test_a_card_gives_the_figures_of_the_command_line(
    page: Page, server: Server, folder: Path, name: str
) -> None:
    rows, dimension = 4096, 16
    file = folder / "vectors.u8bin"
    file.write_bytes(
        struct.pack("<II", rows, dimension) + random.Random(1).randbytes(rows * dimension)
    )
    dvs("build", file, "--out", server.target(name))
    info = json.loads(dvs("info", server.target(name), "--json"))
    page.goto(f"{server.url}/dashboard/")
    page.get_by_label("Find by name").fill(name)
    shown = card(page, name)
    expect(shown).to_contain_text(f"Points4,096Recall@10{info['recall']:.3f}")
    expect(shown).to_contain_text("Raw vectors64 KiB")
    expect(shown).to_contain_text(f"{info['disk_bytes'] / info['raw_bytes']:.0%} of raw")
    parts = [part for part, size in info["components"].items() if size]
    assert sorted(shown.locator(".legend .muted").all_inner_texts()) == sorted(parts)


def test_points_are_paged_filtered_and_searched(page: Page, filled: Server) -> None:
    page.goto(f"{filled.url}/dashboard")
    card(page, "line").get_by_role("link").click()
    expect(page.get_by_label("Settings")).to_contain_text("2 dimensions, Euclid")
    expect_ids(page, *range(20))
    button(page, "Next").click()
    expect_ids(page, *range(20, 40))
    button(page, "Previous").click()
    expect_ids(page, *range(20))

    page.get_by_label("Filter").fill('{"must": {"key": "even", "match": {"value": true}}}')
    page.get_by_label("From id").fill("39")
    button(page, "Browse").click()
    expect_ids(page, 40, 42, 44)
    expect(page.get_by_role("heading", name="23 matching points")).to_be_visible()
    expect(button(page, "Next")).to_be_disabled()
    button(page, "Neighbours").last.click()
    expect_ids(page, *range(42, 22, -2))
    button(page, "Back").click()
    expect_ids(page, 40, 42, 44)

    for text, complaint in (("{", "not JSON"), ('{"musst": []}', "musst")):
        page.get_by_label("Filter").fill(text)
        button(page, "Browse").click()
        expect(page.get_by_role("alert")).to_contain_text(complaint)
    page.goto(f"{filled.url}/dashboard#/collections/missing")
    expect(page.get_by_role("alert")).to_contain_text("missing")


def test_names_and_payloads_stay_text_and_large_ids_stay_exact(page: Page, filled: Server) -> None:
    answer = page.goto(f"{filled.url}/dashboard")
    assert answer and answer.headers["content-security-policy"].startswith("default-src 'none';")
    card(page, ODD_NAME).get_by_role("link").click()
    expect(card(page, ODD_NAME)).to_contain_text("Points3")
    expect_ids(page, LARGEST_ID - 2, LARGEST_ID - 1, LARGEST_ID)
    page.locator("summary").first.click()
    expect(page.locator("pre")).to_contain_text(f'"{MARKUP}": "{MARKUP}"')
    expect(page.locator("main img, main b")).to_have_count(0)
    button(page, "Neighbours").last.click()
    expect_ids(page, LARGEST_ID - 1, LARGEST_ID - 2)


def test_neighbours_are_found_by_the_vector_that_is_chosen(page: Page, filled: Server) -> None:
    dense = CONFIG["vectors"]
    multi = {"size": 2, "distance": "Dot", "multivector_config": {"comparator": "max_sim"}}
    # A vector may have the name of a setting.
    config = {"vectors": {"size": dense, "tokens": multi}, "sparse_vectors": {"words": {}}}
    words = {"indices": [7], "values": [1]}
    vectors = [
        {"size": [0, 0], "tokens": [[1, 0]], "words": words},
        {"size": [1, 0]},
        {"tokens": [[1, 0], [0, 1]]},
        {"words": words},
        {},
    ]
    points = [{"id": id, "vector": vector} for id, vector in enumerate(vectors)]
    with filled.http() as http:
        http.put("/collections/named", json=config).raise_for_status()
        http.put("/collections/named/points", json={"points": points}).raise_for_status()
    page.goto(f"{filled.url}/dashboard#/collections/named")
    expect(page.get_by_label("Settings")).to_contain_text("Dot, multivectorwordssparse")
    for neighbour, vector in enumerate(("size", "tokens", "words"), 1):
        expect_ids(page, *range(5))
        page.get_by_label("Neighbours by").select_option(vector)
        button(page, "Neighbours").first.click()
        expect_ids(page, neighbour)
        button(page, "Back").click()
    expect_ids(page, *range(5))
    button(page, "Neighbours").last.click()
    expect(page.get_by_role("alert")).to_contain_text("words")
    button(page, "Back").click()
    expect_ids(page, *range(5))


def test_the_rates_follow_the_traffic(page: Page, filled: Server) -> None:
    page.goto(f"{filled.url}/dashboard")
    names = ("Queries", "Search latency", "Writes")
    figures = [card(page, name).locator("strong") for name in names]
    expect(figures[0]).to_have_text("0")
    with filled.http() as http:

        def moves() -> bool:
            http.post("/collections/line/points/query", json={"query": [0, 0]}).raise_for_status()
            http.post("/collections/line/points/delete", json={"points": [99]}).raise_for_status()
            return all(re.search("[1-9]", figure.inner_text()) for figure in figures)

        wait_until(moves, "the figures move")
    expect(figures[0]).to_have_text("0")
    expect(card(page, "HTTP failures").locator("strong")).to_have_text("0")


def test_work_in_progress_shows_and_many_collections_are_paged(page: Page, filled: Server) -> None:
    def with_work_and_copies(route: Route) -> None:
        answer = route.fetch().json()
        (line,) = (it for it in answer["result"]["collections"] if it["name"] == "line")
        line["shards"][0]["replicas"][0]["work"] = {"phase": "merging", "fraction": 0.25}
        answer["result"]["collections"] = [line | {"name": f"c{i}"} for i in range(12)] + [line]
        route.fulfill(json=answer)

    # Real work would end before the page is sure to have seen it.
    page.route("**/dashboard/status?*", with_work_and_copies)
    page.goto(f"{filled.url}/dashboard")
    expect(page.locator("#range")).to_have_text("1–12 of 13")
    button(page, "Later collections").click()
    expect(page.locator("#collections article")).to_have_count(1)
    expect(card(page, "line")).to_contain_text("merging, 25%")
    page.get_by_label("Find by name").fill("C1")
    expect(page.locator("#collections a")).to_have_text(["c1", "c10", "c11"])
    page.unroute_all(behavior="ignoreErrors")


def test_it_asks_for_the_key_and_says_when_the_server_is_gone(page: Page, folder: Path) -> None:
    with one_process(folder, "--api-key=secret", "--read-only-key=löök") as server:
        http = server.http()
        for route in ("status", "collections/c"):
            assert http.get(f"/dashboard/{route}").status_code == 401
        http.headers["api-key"] = "secret"
        create(http, "c", [{"id": 7, "vector": [1, 2]}])
        page.goto(f"{server.url}/dashboard#/collections/c")
        page.get_by_label("API key").fill("wrong")
        button(page, "Open").click()
        expect(page.get_by_role("alert")).to_have_text("The server refused this key.")
        page.get_by_label("API key").fill("löök")
        button(page, "Open").click()
        expect_ids(page, 7)
        page.reload()
        expect(page.get_by_role("status")).to_have_text("healthy")

        server.process.kill()
        expect(page.get_by_label("Problems")).to_contain_text("the server does not answer")
        server.process.start()
        expect(page.get_by_role("status")).to_have_text("healthy")
        button(page, "Forget the key").click()
        expect(page.get_by_label("API key")).to_be_visible()


def test_the_map_shows_the_replicas_of_a_node_that_is_down(page: Page, folder: Path) -> None:
    with three_nodes(folder) as cluster:
        copies = {"shard_number": 3, "replication_factor": 2}
        cluster.http().put("/collections/c", json=CONFIG | copies).raise_for_status()
        page.goto(f"{cluster.url}/dashboard")
        expect(page.get_by_title("primary: in sync")).to_have_count(3)
        expect(page.get_by_title("backup: in sync")).to_have_count(3)
        expect(page.get_by_role("status")).to_have_text("healthy")
        cluster.nodes[0].kill()
        expect(page.get_by_role("columnheader", name="a down")).to_be_visible()
        expect(page.locator("td:nth-child(2)").get_by_title("its node is down")).to_have_count(2)
        expect(page.get_by_role("status")).to_have_text("unhealthy")
        expect(page.get_by_label("Problems")).to_be_visible()
        expect(card(page, "c")).to_contain_text("degraded")


def test_the_page_of_another_site_neither_reads_nor_writes(
    browser: Browser, filled: Server
) -> None:
    url = f"{filled.url}/collections/line/points"
    attempts = """async (url) => {
        const body = '{"points": [1]}';
        await fetch(`${url}/delete`, {method: "POST", mode: "no-cors", body}).catch(() => {});
        const status = (url) => fetch(url).then((answer) => answer.status, () => "blocked");
        return [await status(`${url}/1`), await status("/collections")];
    }"""
    with browser.new_context() as context:
        page = context.new_page()
        # The other site's name leads to this very server, as after DNS rebinding.
        page.goto(filled.url.replace("127.0.0.1", "other.test"))
        assert page.evaluate(attempts, url) == ["blocked", 403]
    assert httpx.get(f"{url}/1", trust_env=False).status_code == 200

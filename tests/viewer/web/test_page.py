"""The page in a real browser."""

import tomllib
from contextlib import closing
from pathlib import Path

import cv2
import pytest
from playwright.sync_api import expect, sync_playwright
from support import lettered_globe, make_clip, need, probe, psnr, wait_for
from support.serving import HandCamera, decoded, serving

from fishstream.media.opening import open_source
from fishstream.profiles.schema import Profile

OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
OFFLINE += ["--disable-background-networking", "--disable-component-update"]
ONE_VIEW = Profile({"layout": "equirect", "size": (480, 270)})
PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}

expect.set_options(timeout=45_000)


@pytest.fixture(scope="module")
def browser():
    path = need("chromium")
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=path, args=OFFLINE)) as browser,
    ):
        yield browser


@pytest.fixture
def visit(browser):
    """Opens the page. Afterwards it must have had no error and asked no other site for anything."""
    pages, problems = [], []

    def open_page(site, query="", **device):
        page = browser.new_page(**(device or {"viewport": {"width": 900, "height": 700}}))
        page.on("pageerror", problems.append)
        page.on("request", lambda each: site.url in each.url or problems.append(each.url))
        page.goto(site.url + query, wait_until="domcontentloaded")
        wait_for(lambda: page.locator("#picture").evaluate("picture => picture.naturalWidth"))
        pages.append(page)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not problems


def shows(page, expected):
    """Whether the picture in the page is this one."""
    seen = decoded(page.screenshot(clip=page.locator("#frame").bounding_box()))
    return psnr(cv2.resize(seen, expected.shape[1::-1]), expected, blur=2) > 30


def test_dragging_moves_the_picture_and_keys_work(visit):
    with serving(profile=ONE_VIEW) as site:
        page = visit(site)
        before = site.picture()
        wait_for(lambda: shows(page, before))
        width = page.locator("#frame").bounding_box()["width"]
        page.mouse.move(400, 350)
        page.mouse.down()
        page.mouse.move(400 - width / 3, 350, steps=5)
        page.mouse.up()
        expect(page.locator("#yaw")).to_have_text("30°")
        wait_for(lambda: shows(page, site.picture()))
        assert not shows(page, before)

        page.mouse.wheel(0, -100)
        expect(page.locator("#fov")).to_have_text("85°")
        page.get_by_label("Roll clockwise").click()
        page.keyboard.press("Shift+X")
        page.keyboard.press("ArrowUp")
        with page.expect_download() as download:
            page.keyboard.press("Enter")
        view = tomllib.loads(Path(download.value.path()).read_text())["view"]
        assert (view["roll"], round(view["pitch"])) == (4, 5)

        page.keyboard.press("o")
        wait_for(lambda: shows(page, site.picture("/source/snapshot.jpg")))
        box = page.locator("#frame").bounding_box()
        page.mouse.click(box["x"] + box["width"] / 4, box["y"] + box["height"] / 2)
        expect(page.locator("#yaw")).to_have_text("-90°")
        page.keyboard.press("h")
        expect(page.get_by_text("next mount")).to_be_visible()


def test_fingers_pick_drag_and_pinch_with_a_token_and_names_stay_text(visit):
    name = "<img src=x onerror=alert(1)>"
    profile = Profile(ONE_VIEW.top, views=({"name": "door"}, {"name": name}))
    with serving(token="a&b c", profile=profile) as site:
        page = visit(site, "?token=a%26b+c", **PHONE)
        expect(page.locator("#views button")).to_have_text(["door", name])
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        device = page.context.new_cdp_session(page)

        def touch(*moments):
            for kind, places in zip(
                ["touchStart", "touchMove", "touchEnd"], [*moments, []], strict=True
            ):
                points = [{"x": x, "y": 150} for x in places]
                device.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

        touch([330], [265])
        expect(page.get_by_role("button", name=name)).to_have_attribute("aria-pressed", "true")
        expect(page.locator("#yaw")).to_have_text("30°")
        touch([260, 320], [230, 350])
        expect(page.locator("#fov")).to_have_text("40°")


def test_the_page_tells_of_a_lost_signal_and_a_lost_server(visit):
    camera = HandCamera(lettered_globe(256))
    with serving(camera, profile=ONE_VIEW) as site:
        page = visit(site)
        camera.is_lost, camera.dropped = True, 4
        expect(page.locator("#signal")).to_contain_text("Signal lost")
        camera.is_lost = False
        expect(page.locator("#signal")).to_contain_text("4 dropped")
    expect(page.locator("#signal")).to_contain_text("No connection")


def test_a_video_is_recorded_sought_and_marked(visit, tmp_path):
    clip = make_clip(tmp_path / "in.mp4", seconds=3, sound=False)
    with serving(open_source(clip), profile=ONE_VIEW) as site:
        page = visit(site)
        page.keyboard.press("r")
        begun = site.state()["encoded"]
        wait_for(lambda: site.state()["encoded"] > begun + 30)
        with page.expect_download() as download:
            page.keyboard.press("r")
        assert probe(download.value.path())["streams"][0]["width"] == 480
        page.get_by_role("button", name="Pause").click()
        page.get_by_label("Position").fill("1.5")
        expect(page.locator("#clock")).to_have_text("0:01.5 / 0:03.0")
        page.get_by_role("button", name="Mark").click()
        expect(page.locator("#keyframes i")).to_have_count(1)

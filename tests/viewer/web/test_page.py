"""The page in a real browser."""

import base64
import json
import math
import time
import tomllib
from pathlib import Path

import cv2
import numpy as np
import pytest
from playwright.sync_api import expect
from support import make_clip, probe, psnr, wait_for
from support.programs import chromium
from support.serving import GRID, HandCamera, decoded, serving

from fishstream.media.opening import open_source
from fishstream.profiles.schema import Profile

ONE_VIEW = Profile({"layout": "equirect", "size": (480, 270)})
SPHERE = Profile({"layout": "equirect"}, views=({"projection": "equirect"},))
DESKTOP = {"viewport": {"width": 900, "height": 600}}
PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}

expect.set_options(timeout=45_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def visit(browser):
    """Opens the page. Afterwards it must have had no error and asked no other site for anything."""
    contexts, problems = [], []

    def open_page(site, query="", device=DESKTOP, beside=None):
        if not beside:
            contexts.append(browser.new_context(**device))
        page = (beside.context if beside else contexts[-1]).new_page()
        page.on("pageerror", problems.append)
        page.on("request", lambda each: site.url in each.url or problems.append(each.url))
        if page.goto(site.url + query).ok:
            wait_for(lambda: page.locator("#picture").evaluate("picture => picture.width"))
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not problems


def picture_in(page):
    address = page.locator("#picture").evaluate("picture => picture.toDataURL('image/png')")
    return decoded(base64.b64decode(address.partition(",")[2]))


def shows(page, expected):
    return psnr(cv2.resize(picture_in(page), expected.shape[1::-1]), expected, blur=2) > 30


def point_in(page, right, down):
    """Given in fractions of the picture."""
    box = page.locator("#frame").bounding_box()
    return box["x"] + right * box["width"], box["y"] + down * box["height"]


def drag(page, start, end):
    page.mouse.move(*point_in(page, start, 0.5))
    page.mouse.down()
    page.mouse.move(*point_in(page, end, 0.5), steps=3)
    page.mouse.up()


def downloaded(page, key):
    with page.expect_download() as download:
        page.keyboard.press(key)
    return Path(download.value.path())


def test_dragging_moves_the_picture_and_keys_work(visit):
    with serving(profile=ONE_VIEW) as site:
        page = visit(site)
        before = site.picture()
        on_screen = decoded(page.screenshot(clip=page.locator("#frame").bounding_box()))
        assert psnr(cv2.resize(on_screen, (480, 270)), before, blur=2) > 30
        drag(page, 2 / 3, 1 / 3)
        expect(page.locator("#yaw")).to_have_text("30°")
        wait_for(lambda: shows(page, site.picture()))
        assert not shows(page, before)

        page.mouse.wheel(0, -100)
        expect(page.locator("#fov")).to_have_text("85°")
        page.get_by_label("Roll clockwise").click()
        page.keyboard.press("Shift+X")
        page.keyboard.press("ArrowUp")
        view = tomllib.loads(downloaded(page, "Enter").read_text())["view"]
        assert (view["roll"], round(view["pitch"])) == (4, 5)
        wait_for(lambda: shows(page, site.picture()))
        assert shows(page, decoded(downloaded(page, "p").read_bytes()))

        page.keyboard.press("o")
        wait_for(lambda: shows(page, site.picture("/source/snapshot.jpg")))
        page.mouse.click(*point_in(page, 1 / 4, 1 / 2))
        expect(page.locator("#yaw")).to_have_text("-90°")
        page.keyboard.press("h")
        expect(page.locator("#keys h2").first).to_have_text("Field of view")


def test_looking_around_is_the_pages_own_and_a_menu_picks_the_output(visit):
    with serving(profile=SPHERE, is_looking_around=True) as site:
        profile, sphere = site.get("/profile.toml"), site.picture()
        page = visit(site)
        drag(page, 2 / 3, 1 / 3)
        expect(page.locator("#yaw")).to_have_text("30°")
        assert site.get("/profile.toml") == profile
        assert picture_in(page).shape[0] == 600
        page.get_by_role("button", name="Output").click()
        wait_for(lambda: shows(page, sphere))
        page.get_by_label("Projection").select_option("little-planet")
        wait_for(lambda: site.state()["views"][0]["projection"] == "little-planet")
        wait_for(lambda: picture_in(page).shape[0] == picture_in(page).shape[1])

        page.get_by_label("Full screen").click()
        expect(page.locator("aside")).to_be_hidden()
        assert page.evaluate("document.fullscreenElement !== null")
        page.mouse.dblclick(400, 300)
        wait_for(lambda: page.evaluate("document.fullscreenElement === null"))


def test_the_seventh_tab_zooms_the_tile_under_the_pointer_and_enlarges_it(visit):
    with serving(profile=GRID) as site:
        page = visit(site, device={"viewport": {"width": 400, "height": 300}})
        for _ in range(6):
            page = visit(site, beside=page)
        assert site.state()["viewers"] == 7
        page.mouse.move(*point_in(page, 3 / 4, 1 / 2))
        page.mouse.wheel(0, -100)
        wait_for(lambda: [view["fov"] for view in site.state()["views"]] == [90, 85])
        page.mouse.dblclick(*point_in(page, 1 / 4, 1 / 2))
        wait_for(lambda: shows(page, site.picture("/views/door/snapshot.jpg")))
        page.mouse.dblclick(*point_in(page, 1 / 4, 1 / 2))
        wait_for(lambda: shows(page, site.picture()))


def test_a_phone_is_asked_for_the_token_and_follows_fingers_and_names_stay_text(visit):
    name = "<img src=x onerror=alert(1)>"
    profile = Profile(ONE_VIEW.top, views=({"name": "door"}, {"name": name}))
    with serving(token="a&b c", profile=profile, is_looking_around=True) as site:
        page = visit(site, device=PHONE)
        for token, is_wrong in ("guess", False), ("a&b c ", True):
            expect(page.get_by_text("That token is wrong")).to_be_visible(visible=is_wrong)
            field = page.get_by_label("Token")
            assert field.bounding_box()["x"] == pytest.approx(25, abs=2)
            field.fill(token)
            with page.expect_navigation():
                page.get_by_role("button", name="Watch").tap()
        keep_bars = "setInterval(() => document.dispatchEvent(new Event('pointermove')), 200)"
        page.evaluate(keep_bars)
        whole_screen = {"x": 0, "y": 0, "width": 390, "height": 800}
        frame = page.locator("#frame")
        wait_for(lambda: frame.bounding_box() == pytest.approx(whole_screen, abs=1))
        expect(page.locator("#views button")).to_have_text(["door", name])
        page.get_by_role("button", name="Output").tap()
        wait_for(lambda: frame.bounding_box()["height"] < 300)
        device = page.context.new_cdp_session(page)

        def touch(*moments):
            for kind, places in zip(
                ["touchStart", "touchMove", "touchEnd"], [*moments, []], strict=True
            ):
                points = [{"x": x, "y": 400} for x in places]
                device.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

        touch([330], [265])
        expect(page.locator("#views button").last).to_have_attribute("aria-pressed", "true")
        expect(page.locator("#yaw")).to_have_text("30°")
        touch([260, 320], [230, 350])
        twice_as_large = 2 * math.degrees(math.atan(1 / 2))
        expect(page.locator("#fov")).to_have_text(f"{twice_as_large:.0f}°")
        page.get_by_label("Settings").tap()
        expect(page.get_by_label("Projection")).to_be_in_viewport()
        assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_pause_holds_one_page_and_the_page_tells_of_what_is_lost(visit):
    camera = HandCamera(np.full((64, 128, 3), 200, np.uint8))
    with serving(camera, profile=ONE_VIEW) as site:
        page = visit(site)
        page.keyboard.press("Space")
        expect(page.locator("#signal")).to_have_text("paused on this page")
        camera.picture = np.full((64, 128, 3), 100, np.uint8)
        wait_for(lambda: site.picture().max() == 100)
        assert json.loads(site.get("/health")) == {"signal": "ok"}
        wait_for(lambda: picture_in(page).min() < 60)  # the mark
        assert np.median(picture_in(page)) == 200
        page.get_by_label("Play").click()
        wait_for(lambda: picture_in(page).max() == 100)

        site.control(pause=True)
        expect(page.locator("#signal")).to_have_text("paused")
        page.get_by_label("Play").click()
        wait_for(lambda: not site.state()["paused"])
        camera.is_lost, camera.dropped = True, 4
        expect(page.locator("#signal")).to_contain_text("Signal lost")
        camera.is_lost = False
        expect(page.locator("#signal")).to_contain_text("4 dropped")
    expect(page.get_by_text("No connection to the server")).to_be_visible()


def test_a_watch_token_looks_around_and_changes_nothing(visit):
    with serving(token="steer", watch_token="watch", profile=ONE_VIEW) as site:
        before = site.session.controls.settings
        page = visit(site, "?token=watch")
        expect(page.get_by_label("Projection")).to_be_hidden()
        drag(page, 2 / 3, 1 / 3)
        expect(page.locator("#notice")).to_have_text("this token can only watch")
        for key in "+vgmr;/u":
            page.keyboard.press(key)
        page.keyboard.press("ArrowUp")
        expect(page.locator("#pitch")).to_have_text("5°")
        expect(page.locator("#recording")).to_be_hidden()
        assert site.session.controls.settings == before


def test_a_video_is_recorded_in_true_time_sought_and_marked(visit, tmp_path):
    clip = make_clip(tmp_path / "in.mp4", seconds=3, sound=False)
    with serving(open_source(clip), profile=ONE_VIEW) as site:
        page = visit(site)
        page.keyboard.press("r")
        expect(page.locator("#recording")).to_be_visible()
        begun = time.monotonic()
        page.evaluate("const end = Date.now() + 500; while (Date.now() < end);")  # a busy browser
        page.get_by_label("Pause").click()
        page.get_by_label("Position").fill("1.5")
        expect(page.locator("#clock")).to_have_text("0:01.5 / 0:03.0")
        page.get_by_role("button", name="Mark").click()
        expect(page.locator("#keyframes i")).to_have_count(1)
        least = time.monotonic() - begun
        recording = probe(downloaded(page, "r"))
        assert recording["streams"][0]["width"] == 480
        assert least <= float(recording["format"]["duration"])

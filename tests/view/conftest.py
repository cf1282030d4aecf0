import asyncio
import os
import shutil
import threading

import pytest
from aiohttp.test_utils import TestServer
from selenium import webdriver
from selenium.webdriver.common.proxy import Proxy

from distct.view.viewer.server import application
from tests import conftest


def firefox(_):
    """It can reach nothing but this machine, since nothing listens at its proxy's port."""
    options = webdriver.FirefoxOptions()
    options.add_argument("--headless")
    options.proxy = Proxy({"httpProxy": "127.0.0.1:9", "sslProxy": "127.0.0.1:9"})
    with webdriver.Firefox(
        options, webdriver.FirefoxService(shutil.which("geckodriver"))
    ) as driver:
        yield driver


@pytest.fixture(scope="session")
def shared_browser(tmp_path_factory):
    """Its pages have 1280 x 720 pixels. With DISTCT_TEST_BROWSER=firefox it is not Chromium."""
    is_firefox = os.environ.get("DISTCT_TEST_BROWSER") == "firefox"
    start = firefox if is_firefox else conftest.browser.__wrapped__
    for driver in start(tmp_path_factory.mktemp("browser")):
        driver.set_window_size(1280, 720)
        width, height = driver.execute_script("return [innerWidth, innerHeight]")
        driver.set_window_size(2 * 1280 - width, 2 * 720 - height)
        yield driver


@pytest.fixture
def browser(shared_browser):
    """One browser serves all these tests, and is left on an empty page."""
    yield shared_browser
    shared_browser.get("about:blank")


@pytest.fixture
def serve():
    """Start a viewer of a store in this process, and give its URL."""
    loop, servers = asyncio.new_event_loop(), []
    (thread := threading.Thread(target=loop.run_forever)).start()

    def start(store):
        servers.append(server := TestServer(application(str(store)), host="127.0.0.1"))
        asyncio.run_coroutine_threadsafe(server.start_server(), loop).result()
        return str(server.make_url("/"))

    yield start
    for server in servers:
        asyncio.run_coroutine_threadsafe(server.close(), loop).result()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()

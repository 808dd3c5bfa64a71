"""Debian's Chromium, driven by its own chromedriver so that nothing is downloaded."""

import os

from selenium.webdriver import Chrome, ChromeOptions, ChromeService

from tests.support.environment import program

_FLAGS = (
    "--headless --disable-quic --no-first-run --disable-background-networking"
    " --disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server"
    " --window-size=1280,900"
)
# Every name under .test is this machine, and no other is looked up.
_NAMES = "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
WEBGL = ("--use-angle=swiftshader", "--enable-unsafe-swiftshader")


def chromium(graphics=("--disable-gpu",)):
    options = ChromeOptions()
    options.binary_location = program("chromium")
    for flag in (*_FLAGS.split(), *graphics, _NAMES, *["--no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return Chrome(options, ChromeService(program("chromedriver")))

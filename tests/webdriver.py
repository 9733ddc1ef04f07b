"""A real browser with real key presses, through chromedriver's WebDriver protocol."""

import base64
import contextlib
import json
import os
import re
import shutil
import subprocess
import time
import urllib.request

import pytest

DRIVER = shutil.which('chromedriver')
needs_driver = pytest.mark.skipif(not DRIVER and not os.environ.get('CI'), reason='chromedriver is not on PATH')
BACKSPACE, TAB, ENTER, ESCAPE, RIGHT = '\ue003', '\ue004', '\ue007', '\ue00c', '\ue014'
_FLAGS = '--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync'.split()
_FLAGS += ['--disable-component-update', '--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1']


class Browser:
    def __init__(self, address):
        self.address = address
        options = {'goog:chromeOptions': {'args': _FLAGS + ['--no-sandbox'] * (os.geteuid() == 0)}}
        self.address += '/' + self.call('', capabilities={'alwaysMatch': options})['sessionId']

    def call(self, route, method='POST', **body):
        content = json.dumps(body).encode() if method == 'POST' else None
        with urllib.request.urlopen(urllib.request.Request(self.address + route, content, method=method)) as reply:
            return json.load(reply)['value']

    def value(self, expression):
        return self.call('/execute/sync', script=f'return {expression}', args=[])

    def wait_for(self, expression):
        for _ in range(3000):
            if self.value(expression):
                return
            time.sleep(0.02)
        raise AssertionError(f'never {expression}: {self.value("document.body.innerText")}')

    def settle(self):
        self.wait_for("document.body.ariaBusy == 'false'")

    def resize(self, width, height):
        metrics = {'width': width, 'height': height, 'deviceScaleFactor': 1, 'mobile': False}
        self.call('/goog/cdp/execute', cmd='Emulation.setDeviceMetricsOverride', params=metrics)

    def delay_replies(self, milliseconds):
        conditions = {'offline': False, 'latency': milliseconds, 'downloadThroughput': -1, 'uploadThroughput': -1}
        self.call('/goog/cdp/execute', cmd='Network.enable', params={})
        self.call('/goog/cdp/execute', cmd='Network.setCacheDisabled', params={'cacheDisabled': True})
        self.call('/goog/cdp/execute', cmd='Network.emulateNetworkConditions', params=conditions)

    def open(self, address):
        self.call('/url', url=address)
        self.settle()

    def press(self, key):
        strokes = [{'type': kind, 'value': key} for kind in ('keyDown', 'keyUp')]
        self.call('/actions', actions=[{'type': 'key', 'id': 'keys', 'actions': strokes}])
        self.settle()

    def click(self, selector):
        [element] = self.call('/element', using='css selector', value=selector).values()
        self.call(f'/element/{element}/click')
        self.settle()

    def screenshot(self):
        return base64.b64decode(self.call('/screenshot', 'GET'))


@contextlib.contextmanager
def open_browser():
    with subprocess.Popen([DRIVER, '--port=0'], stdout=subprocess.PIPE, text=True) as driver:
        try:
            port = next(found[1] for line in driver.stdout if (found := re.search(r'successfully on port (\d+)', line)))
            browser = Browser(f'http://127.0.0.1:{port}/session')
            try:
                yield browser
            finally:
                browser.call('', 'DELETE')
        finally:
            driver.terminate()

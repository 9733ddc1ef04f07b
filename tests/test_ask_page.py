"""The page of ``ask``: its server, and a real browser on it."""

import contextlib
import json
import queue
import shutil
import threading
import urllib.error
import urllib.request
from pathlib import Path

import pytest
import torch
from helpers import summary
from webdriver import BACKSPACE, ENTER, ESCAPE, RIGHT, TAB, needs_driver, open_browser

import mmseg_cag
from mmseg_cag import CAGError
from mmseg_cag.api.answering import serve
from mmseg_cag.storage.answers import read_answers

HOSTILE = '<img src=x onerror="document.title=1"><script>1</script>'


@contextlib.contextmanager
def serving(run):
    started = queue.Queue()
    thread = threading.Thread(target=serve, args=(run, 0, started.put), daemon=True)
    thread.start()
    server = started.get(timeout=120)
    try:
        yield server
    finally:
        server.shutdown()
        thread.join()


def fetch(address, body=None):
    content = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    try:
        with urllib.request.urlopen(address, content) as reply:
            return reply.status, reply.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read()


def headers_of(address):
    try:
        reply = urllib.request.urlopen(address)
    except urllib.error.HTTPError as error:
        reply = error
    with reply:
        return reply.headers


def on_disk():
    return read_answers(Path('run/answers/answers.json')).answers


@pytest.fixture
def run(paired_run):
    return shutil.copytree(paired_run / 'run', Path('run'))


def test_the_server_needs_its_secret_and_loses_no_answer(run):
    with serving(run) as server:
        root, address = f'http://127.0.0.1:{server.port}/', server.address
        assert server.socket.getsockname()[0] == '127.0.0.1'
        assert {fetch(root + route)[0] for route in ('', 'state', 'photo/0', f'{server.secret[:-1]}/state')} == {403}
        assert fetch(f'{root}wrong/answer', {'turn': 0, 'class': 1})[0] == 403
        assert {fetch(address + route)[0] for route in ('summary.json', '../summary.json', 'photo/999')} == {404}
        assert fetch(address.rstrip('/'))[1].startswith(b'<!DOCTYPE')
        for url, kind in ((root, 'text/plain'), (address, 'text/html'), (address + 'photo/0', 'image/jpeg')):
            headers = headers_of(url)
            assert (headers.get_content_type(), headers['Referrer-Policy']) == (kind, 'no-referrer')
            assert headers['Content-Security-Policy'].startswith("default-src 'none'")
        assert fetch(address + 'answer', {'turn': 0, 'class': 1, 'padding': ' ' * 2000})[0] == 400
        for body in (b'{', b'[1]', {'turn': 0}, {'turn': 0, 'class': -1}, {'turn': 0, 'class': 3}):
            assert fetch(address + 'answer', body)[0] == 400
        with pytest.raises(CAGError, match='Another `mmseg-cag ask`'):
            mmseg_cag.ask(run)
        with pytest.raises(CAGError, match='Give another --port'):
            serve(run, server.port)
        state = json.loads(fetch(address + 'state')[1])
        assert set(state['questions'][0]) == {'tile', 'row', 'column'}, "the model's guess is not sent"
        assert on_disk() == []
        for _ in range(2):  # the second is a tab that still shows the first question
            fetch(address + 'answer', {'turn': 0, 'class': 2})
        [given] = on_disk()
        question = state['questions'][0]
        assert (given.point.y, given.point.x, given.name) == (question['row'], question['column'], 'bar')
        assert Path(given.point.image).name == question['tile']['name']
        killed = shutil.copytree(run, 'killed')
    assert summary(run)['answers']['count'] == 1
    assert mmseg_cag.answer(killed).answers['count'] == 1


@needs_driver
def test_a_round_by_keyboard_and_a_mistake_by_touch_on_a_phone(run):
    for path in run.glob('*/model.pth'):
        checkpoint = torch.load(path)
        checkpoint['meta']['dataset_meta']['classes'][1] = HOSTILE
        torch.save(checkpoint, path)
    fits = 'document.documentElement.scrollWidth <= innerWidth'
    with serving(run) as server, open_browser() as browser:
        browser.resize(1200, 800)
        browser.open(server.address)
        assert HOSTILE in browser.value('document.body.innerText')
        assert browser.value("document.querySelectorAll('script, img').length") == 1
        for key in ('2', '?', '3', BACKSPACE, '9'):
            browser.press(key)
        assert [given.name for given in on_disk()] == [HOSTILE, None]
        for _ in range(18):
            browser.press('1')
        assert 'Judged on 19 answers' in browser.value('document.body.innerText')
        browser.wait_for('[...document.images].filter((image) => image.naturalWidth).length == 6')
        browser.press('1')
        assert len(on_disk()) == 20, 'the review takes no class'

        browser.value("document.getElementById('undo-review').focus()")
        browser.delay_replies(1000)  # as through a slow tunnel, where the picture comes later than the next key
        for key in (TAB, ENTER, RIGHT, RIGHT, '3'):
            browser.press(key)
        browser.delay_replies(0)
        given = on_disk()[-1]
        assert (given.point.y, given.point.x, given.name, given.asked) == (32, 34, 'bar', False)

        browser.resize(375, 667)
        assert browser.value(fits)
        browser.click('#previews button')
        assert not browser.value("document.getElementById('question').hidden")
        browser.press(ESCAPE)
        browser.press(ENTER)
        assert browser.value(fits)
        assert browser.value("document.getElementById('classes').getBoundingClientRect().bottom") < 667
        browser.click('#classes button:last-child')
        assert [(given.name, given.asked) for given in on_disk()[20:]] == [('bar', False), ('bar', True)]
        browser.open(server.address)
        assert '22 answered' in browser.value('document.body.innerText')
    assert (summary(run)['answers']['count'], summary(run)['answers']['vouching']) == (21, 20)

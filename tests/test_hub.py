"""Downloads from a stand-in for Hugging Face on loopback, through its real client."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import huggingface_hub
import pytest
import torch
from mmengine.runner import CheckpointLoader
from mmseg.registry import MODELS
from safetensors.torch import save

from mmseg_cag import CAGError
from mmseg_cag.networks.dino import dino_weights

OLD, NEW = 'a' * 40, 'b' * 40
ADDRESS = f'hf://us/net@{OLD}/model.safetensors'


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub = self.server
        hub.asked.append(self.path)
        revision, _, name = self.path.partition('/resolve/')[2].partition('/')
        commit = NEW if revision == 'main' else revision
        content = hub.files.get((commit, name))
        status = hub.refusals.pop(0) if hub.refusals else 404 if content is None else 200
        body = content if status == 200 else b''
        self.send_response(status)
        self.send_header('X-Repo-Commit', commit)
        self.send_header('ETag', hashlib.sha256(body).hexdigest())
        self.send_header('Content-Length', str(len(body)))
        if status == 404:
            self.send_header('X-Error-Code', 'EntryNotFound')
        self.end_headers()
        if self.command == 'GET':
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


class Hub(HTTPServer):
    """Serves ``files`` by commit and name, after it has answered with each status in ``refusals``."""

    def __init__(self):
        super().__init__(('127.0.0.1', 0), Handler)
        self.refusals, self.asked = [], []
        weights = {OLD: torch.zeros(2), NEW: torch.ones(2)}
        self.files = {(commit, 'model.safetensors'): save({'weight': value}) for commit, value in weights.items()}
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()


@pytest.fixture
def hub(monkeypatch, tmp_path):
    server, constants = Hub(), huggingface_hub.constants
    endpoint = f'http://127.0.0.1:{server.server_port}'
    # The client reads its environment variables once, as it is imported.
    template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, endpoint)
    monkeypatch.setattr(constants, 'HUGGINGFACE_CO_URL_TEMPLATE', template)
    monkeypatch.setattr(constants, 'ENDPOINT', endpoint)
    monkeypatch.setattr('huggingface_hub.hf_api.api.endpoint', endpoint)
    monkeypatch.setattr(constants, 'HF_HUB_OFFLINE', False)
    monkeypatch.setattr(constants, 'HF_HUB_DISABLE_TELEMETRY', True)
    monkeypatch.setattr(constants, 'HF_HUB_CACHE', str(tmp_path / 'cache'))
    yield server
    server.stop()


def weight_at(address):
    return CheckpointLoader.load_checkpoint(address, 'cpu')['weight'].tolist()


def test_an_address_gives_its_own_commit_and_then_needs_no_server(hub):
    assert (weight_at(ADDRESS), weight_at(ADDRESS.replace(OLD, NEW))) == ([0, 0], [1, 1])
    hub.asked.clear()
    assert (weight_at(ADDRESS), hub.asked) == ([0, 0], [])
    hub.stop()
    assert weight_at(ADDRESS) == [0, 0]


def test_a_busy_hub_is_asked_again(hub):
    hub.refusals = [503, 503]
    assert (weight_at(ADDRESS), hub.refusals) == ([0, 0], [])


@pytest.mark.parametrize('status', [401, 403, 404])
def test_a_refusal_shows_its_status(hub, status):
    hub.refusals = [status] * 10
    with pytest.raises(CAGError, match=f'{ADDRESS} could not be fetched .*HTTP status {status}'):
        weight_at(ADDRESS)


def test_an_address_must_name_a_revision(hub):
    with pytest.raises(CAGError, match='Write it as hf://OWNER/MODEL@COMMIT/FILE'):
        weight_at('hf://us/net/model.safetensors')


@pytest.mark.parametrize('size', ['small', 'base', 'large', 'giant'])
def test_dinov2_is_asked_for_by_commit(hub, size):
    with pytest.raises(CAGError, match=f'dinov2-{size}@[0-9a-f]{{40}}/model.safetensors .*HTTP status 404'):
        dino_weights(size)


def encoder_at(revision):
    encoder = MODELS.build(dict(type='TransformersEncoder', checkpoint='us/net', revision=revision, out_indices=(4,)))
    encoder.init_weights()
    return encoder.eval()


def test_a_backbone_of_transformers_comes_from_its_revision_and_then_needs_no_server(hub):
    library, images, wanted = pytest.importorskip('transformers'), torch.randn(1, 3, 64, 64), {}
    for commit, width in ((OLD, 8), (NEW, 16)):
        config = library.ResNetConfig(embedding_size=4, hidden_sizes=[4, 4, 4, width], depths=[1] * 4)
        network = library.ResNetModel(config).eval()
        network.save_pretrained(commit)
        hub.files |= {(commit, path.name): path.read_bytes() for path in Path(commit).iterdir()}
        wanted[commit] = network(images).last_hidden_state
    hub.refusals = [403] * 10
    with pytest.raises(CAGError, match='us/net is neither .*HTTP status 403'):
        encoder_at(OLD)
    hub.refusals = [503]
    torch.testing.assert_close(encoder_at(OLD).encode(images), wanted[OLD])
    torch.testing.assert_close(encoder_at(None).encode(images), wanted[NEW])
    hub.asked.clear()
    torch.testing.assert_close(encoder_at(OLD).encode(images), wanted[OLD])
    assert not hub.asked

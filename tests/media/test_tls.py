"""Certificates, against real servers on loopback: Python's for HTTPS, mediamtx for the others."""

import json
import socket
import ssl
import subprocess
import threading
from contextlib import contextmanager, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
import trustme
from support import make_clip, need, probe, read, wait_for
from support.senders import SMALL, converting, free_port, running


@pytest.fixture
def authority():
    return trustme.CA()


@pytest.fixture
def trust(authority, monkeypatch, tmp_path):
    """A function that makes the authority one that this machine trusts."""
    path = tmp_path / "authority.pem"
    authority.cert_pem.write_to_path(path)
    return lambda: monkeypatch.setenv("SSL_CERT_FILE", str(path))


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@contextmanager
def https_clip(folder, certificate):
    make_clip(folder / "clip.mkv", seconds=0.2, sound=False)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    certificate.configure_cert(context)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=folder)) as server:
        server.handle_error = lambda *client: None  # a look at the certificate hangs up
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"https://me:secret@localhost:{server.server_port}/clip.mkv"
        finally:
            server.shutdown()


def test_an_unknown_certificate_is_accepted_with_a_warning(cli, refused, authority, tmp_path):
    with https_clip(tmp_path, authority.issue_cert("localhost")) as url:
        warning = cli("convert", url, *SMALL, "-q", "-o", "out.mp4").err
        refusal = refused("convert", url, *SMALL, "--verify-tls", "-o", "no.mp4", status=1)
    assert probe("out.mp4")["streams"][0]["nb_frames"] == 6
    assert warning.startswith("warning: the certificate of https://")
    assert refusal.startswith("error: the certificate of https://")
    for message in (warning, refusal):
        assert "unable to get local issuer certificate" in message
        assert "secret" not in message


def test_a_certificate_for_another_host_is_refused(refused, authority, trust, tmp_path):
    trust()
    with https_clip(tmp_path, authority.issue_cert("camera.invalid")) as url:
        assert "Hostname mismatch" in refused("info", url, "--verify-tls", status=1)


def test_a_trusted_certificate_gets_no_warning(cli, authority, trust, tmp_path):
    trust()
    with https_clip(tmp_path, authority.issue_cert("localhost")) as url:
        assert cli("convert", url, *SMALL, "-q", "-o", "out.mp4").err == ""


def is_listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


@contextmanager
def mediamtx(folder, certificate, scheme):
    """Gives the URL of a stream. Only this one protocol listens, on loopback."""
    pem = str(folder / "server.pem")
    certificate.private_key_and_cert_chain_pem.write_to_path(pem)
    port = free_port()
    plain = scheme.removesuffix("s")
    settings = dict.fromkeys(("rtsp", "rtmp", "hls", "webrtc", "srt"), False) | {
        plain: True,
        f"{plain}Encryption": "strict",
        f"{scheme}Address": f"127.0.0.1:{port}",
        f"{plain}ServerKey": pem,
        f"{plain}ServerCert": pem,
        "rtspTransports": ["tcp"],
        "paths": {"all_others": {}},
    }
    (folder / "mediamtx.yml").write_text(json.dumps(settings))
    with running(need("mediamtx"), cwd=folder, stdout=subprocess.DEVNULL):
        wait_for(lambda: is_listening(port))
        yield f"{scheme}://localhost:{port}/live/view"


@pytest.mark.parametrize("scheme", ["rtsps", "rtmps"])
@pytest.mark.parametrize("is_verified", [False, True])
@pytest.mark.slow
def test_publishing_and_reading(cli, authority, trust, tmp_path, scheme, is_verified):
    clip = make_clip(tmp_path / "clip.mp4", seconds=60, size="64x64", sound=False)
    flags = [*SMALL, "-q"]
    if is_verified:
        trust()
        flags.append("--verify-tls")
    with (
        mediamtx(tmp_path, authority.issue_cert("localhost"), scheme) as url,
        converting(clip, *flags, "-o", url) as publisher,
    ):
        reading = partial(cli, "convert", url, *flags, "-o", "seen.png")
        result = wait_for(lambda: publisher.poll() or succeeding(reading))
        publisher.kill()
        published = publisher.stderr.read().decode()
    assert read("seen.png").shape == (96, 128, 3)
    for said in (result.err, published):
        assert ("cannot be verified" in said) is not is_verified


def succeeding(command):
    """The stream is not there until the publisher has started."""
    with suppress(AssertionError):
        return command()
    return None

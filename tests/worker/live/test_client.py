import gzip
import os
import ssl
import time
from contextlib import closing
from email.utils import formatdate

import pytest

from flea.errors import InputError
from flea_worker.live.pull import client
from flea_worker.live.pull.access import TOKEN_VARIABLE, read_token, site_access
from flea_worker.live.pull.client import Client, SiteError
from tests.worker.live.nightscout import API_SECRET, TOKEN, now_ms


def get(site, token=None, pauses=None):
    with closing(Client(site_access(site.url, token), ([] if pauses is None else pauses).append)) as http:
        return http.get("entries", {})


@pytest.mark.parametrize("token", [TOKEN, API_SECRET])
def test_a_token_or_secret_travels_in_a_header(make_site, token):
    site = make_site(private=True)
    site.add_reading(now_ms())
    assert len(get(site, token)) == len(site.requests) == 1
    assert site.requests[0][0] == "/api/v1/entries.json" and API_SECRET not in str(site.requests)
    with pytest.raises(InputError, match="refused the token"):
        get(site, "flea-ffffffffffffffff")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", ["{}\r\n", ' "{}" ', "https://example.org/?token={}\n"])
def test_a_token_file_is_read_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "token").write_text(text.format(TOKEN), encoding)
    assert read_token(tmp_path / "token", None) == TOKEN


def test_the_token_is_in_no_message_and_no_file(make_site, flea, tmp_path):
    site = make_site(private=True)
    site.add_reading(now_ms(), device=f"bridge?token={TOKEN}")
    site.intercept = lambda handler: len(site.requests) == 1 and handler.wfile.write(f"{TOKEN}\n\n".encode())
    done = flea("pull", site.url, "--out", tmp_path, env=os.environ | {TOKEN_VARIABLE: TOKEN})
    assert done.returncode == 0 and "Trying again" in done.stderr and "entries: 1 new" in done.stderr
    assert TOKEN not in done.stdout + done.stderr + "".join(path.read_text() for path in tmp_path.iterdir())
    slip = flea("pull", site.url, "--out", tmp_path, "--token-file", TOKEN)
    assert slip.returncode == 2 and TOKEN not in slip.stderr


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        (f"https://example.org/?token={TOKEN}", "holds a token"),
        (f"https://{TOKEN}@example.org/api/v1", "holds a token"),
        (TOKEN, "holds a token"),
        ("http://example.org", "--allow-http"),
        *((text, "no site's address") for text in ("ftp://example.org", "", "a b", "x:99999", "x:y")),
    ],
)
def test_a_bad_address_is_refused_before_anything_is_sent(address, cause):
    with pytest.raises(InputError, match=cause) as raised:
        site_access(address, TOKEN)
    assert TOKEN not in str(raised.value)


def test_one_site_has_one_name():
    forms = (
        "Example.org/ns",
        "https://example.org:443/ns/#x",
        "http://example.org/ns/api/v1/entries?count=1",
    )
    assert {site_access(form, None, allow_http=True).site for form in forms} == {"example.org/ns"}


def test_a_redirect_is_followed_only_within_the_site(make_site):
    site, other = make_site(private=True), make_site()
    to = "/api/v1/entries"
    site.intercept = lambda handler: ".json" in handler.path and handler.answer(307, b"", {"Location": to})
    assert get(site, TOKEN) == []
    for host in (other.url, site.url.replace("127.0.0.1", "localhost")):
        to = f"{host}/api/v1/entries?token={TOKEN}"
        site.requests.clear()
        with pytest.raises(SiteError, match="nothing was sent") as raised:
            get(site, TOKEN)
        assert len(site.requests) == 1 and not other.requests and TOKEN not in str(raised.value)
    to = "/api/v1/entries.json"
    with pytest.raises(SiteError, match="307"):
        get(site, TOKEN)


def test_plain_http_never_goes_through_a_proxy(make_site, monkeypatch):
    site, proxy = make_site(), make_site()
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", proxy.url)
    assert get(site, TOKEN) == [] and not proxy.requests


def test_a_certificate_is_checked_before_the_token_is_sent(make_site, tmp_path, monkeypatch):
    import ipaddress
    from datetime import UTC, datetime, timedelta

    from cryptography import x509
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives import serialization as pem
    from cryptography.hazmat.primitives.asymmetric import ec

    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=site")
    now, hosts = datetime.now(UTC), [x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
    draft = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    certificate = draft.add_extension(x509.SubjectAlternativeName(hosts), False).sign(key, hashes.SHA256())
    private = key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption())
    (tmp_path / "site.pem").write_bytes(certificate.public_bytes(pem.Encoding.PEM) + private)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "site.pem")
    site = make_site(private=True, tls=tls)
    with pytest.raises(SiteError, match="not trusted"):
        get(site, TOKEN)
    assert not site.requests
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "site.pem"))
    assert get(site, TOKEN) == []


def test_it_backs_off_and_waits_as_long_as_it_is_asked_to(site):
    answers = [
        (429, b"", {"Retry-After": "17"}),
        (503, b"", {"Retry-After": formatdate(time.time() + 100, usegmt=True)}),
        (502, b"", {"Retry-After": "soon"}),
        (200, b'[{"sgv": 1', {}),
    ]
    site.intercept = lambda handler: answers and handler.answer(*answers.pop(0))
    assert get(site, pauses=(pauses := [])) == []
    assert pauses[0] == 17 and 40 < pauses[1] <= 100 and 2 <= pauses[2] <= 4 <= pauses[3] <= 8
    answers.append((429, b"", {"Retry-After": "3600"}))
    with pytest.raises(SiteError, match="pause of 3600 s") as raised:
        get(site)
    assert raised.value.retry_after_s == 3600


def endless(handler):
    handler.answer(200, b"[", {})
    for _ in range(2000):
        handler.wfile.write(b" " * 10_000)


@pytest.mark.parametrize(
    ("intercept", "cause"),
    [
        (endless, "over the limit"),
        (
            lambda h: h.answer(200, gzip.compress(b" " * 2**21), {"Content-Encoding": "gzip"}),
            "over the limit",
        ),
        (lambda h: h.answer(200, b"", {"Content-Encoding": "gzip, gzip"}), "packed more than once"),
        (lambda h: h.answer(200, b"<html>Sign in</html>"), "no list of records"),
        (lambda h: h.answer(200, b"[" * 100_000), "no list of records"),
        (lambda h: h.answer(200, b"[1]"), "no list of records"),
    ],
)
def test_an_answer_that_is_huge_or_no_list_is_refused_at_once(site, monkeypatch, intercept, cause):
    monkeypatch.setattr(client, "MAX_ANSWER_BYTES", 2**20)
    site.intercept = intercept
    with pytest.raises(SiteError, match=cause):
        get(site)
    assert len(site.requests) == 1

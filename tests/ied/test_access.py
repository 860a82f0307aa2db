"""Tokens, roles, TLS and limits, on stations that the tests start."""

import socket
import ssl
import time

import httpx
import pytest
import trustme

from ied.config.station import read_station
from testgen.shipped import CONFIG
from testgen.stations import running, write_stations
from tests import netns
from tests.commands import refusal, run
from tests.ied.station import client, command, configure, engineered, patch, replay, until

_NOT_READY = """
[[operations]]
include-path = "/api/v1/ready"
checks.not_a_server_error.expected-statuses = ["2xx", "4xx", "503"]
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = configure(write_stations(tmp_path_factory.mktemp("access"), CONFIG / "lines/lcc-3500.toml")[0])
    with running(path):
        yield path


def routes(api, *methods):
    paths = api.get(api.base_url.join("/openapi.json")).json()["paths"]
    return [(m, api.base_url.join(route.replace("{id}", "1"))) for route in paths for m in paths[route] if m in methods]


def test_every_write_needs_a_token_and_the_attempt_is_noted(path):
    with client(path) as api:
        writes = routes(api, "post", "patch", "put", "delete")
        for headers in ({}, {"Authorization": "Bearer ied_guess"}, {"Authorization": "Bearer"}):
            assert {api.request(m, url, content="{", headers=headers).status_code for m, url in writes} == {401}
        assert len(api.get("events?type=intrusion").json()) == 3 * len(writes) == 18


@pytest.mark.parametrize(
    ("role", "answers"), [("viewer", [403, 403]), ("operator", [204, 403]), ("engineer", [204, 200])]
)
def test_roles(path, role, answers):
    with client(path, role) as api:
        assert [command(api, "allow_reclosing").status_code, patch(api, "restart", extra_ms=9).status_code] == answers
        assert [event["data"]["who"] for event in api.get("events?type=audit&limit=2").json()] == [role, role]


def test_a_token_is_made_by_a_command_kept_hashed_and_revoked_at_once(path):
    token = run("ied", "token", "create", path, "night shift", "--role", "operator").stdout.strip()
    assert "already" in refusal("ied", "token", "create", path, "night shift", "--role", "viewer")
    assert "operator  night shift" in run("ied", "token", "list", path).stdout
    with client(path) as api:
        api.headers["Authorization"] = f"Bearer {token}"
        assert api.get("whoami").json() == {"name": "night shift", "role": "operator"}
        with api.stream("GET", "events/stream") as stream:
            run("ied", "token", "revoke", path, "night shift")
            assert b"revoke" not in stream.read()
        assert api.get("whoami").status_code == 401
    assert not any(token[4:].encode() in file.read_bytes() for file in path.parent.rglob("*") if file.is_file())


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Host": "rebound.example:8081", "Origin": "http://rebound.example:8081"}, 401),
        ({"Host": "127.0.0.1.example"}, 401),
        ({"X-Forwarded-For": "192.0.2.1"}, 401),
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
    ],
)
def test_reading_with_no_token_is_only_for_this_host(path, headers, status):
    with client(path) as api:
        answer = api.get("faults", headers=headers)
    assert answer.status_code == status
    assert "access-control-allow-origin" not in answer.headers


def test_bodies_past_the_limits_are_refused(path):
    bodies = {b" " * 65537: 413, b"[" * 30000 + b"]" * 30000: 400, b'{"reason": "\\ud800"}': 400, b"NaN": 400}
    with client(path, "operator", "limits") as api:
        for body, status in bodies.items():
            assert api.post("commands", content=iter([body])).status_code == status
        assert "application/json" in api.post("commands", content='{"command": "trip"}').json()["detail"]
        assert api.get("orders").json() == []


def test_tls_and_the_limit_of_rate(station_files, tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(context)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "station.pem")
    path = configure(
        station_files[0], api='requests_per_s = 1, tls = { certificate = "station.pem", key = "station.pem" }'
    )
    with running(path), client(path, verify=context) as api, client(path, "operator", verify=context) as operator:
        assert run("ied", "health", path).returncode == 0
        assert api.get("status").url.scheme == "https"
        with pytest.raises(httpx.TransportError):
            api.get(api.base_url.copy_with(scheme="http").join("status"))
        assert until(lambda: api.get("status").headers.get("Retry-After")) == "1"
        assert command(operator, "block_reclosing").status_code == 204
    (tmp_path / "station.pem").write_text("not a certificate")
    assert "api.tls: cannot load" in run("ied", "run", path).stderr


def off_loopback(path):
    with running(path), client(path) as anyone, client(path, "viewer") as viewer:
        answers = {url.path: anyone.get(url).status_code for _, url in routes(anyone, "get")}
        return answers, viewer.get("status").status_code


def test_off_loopback_only_health_is_open(station_files):
    path = configure(station_files[0])
    path.write_text(path.read_text().replace('listen = "127.0.0.1', 'listen = "0.0.0.0'))
    answers, with_token = netns.run(off_loopback, path, veth=())
    assert (answers.pop("/api/v1/health"), with_token, answers["/metrics"]) == (200, 200, 401)
    assert set(answers.values()) == {401}


def test_schemathesis_finds_no_server_error_and_no_undescribed_answer(station_files, fault_records, tmp_path):
    path = configure(station_files[0])
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    # Readiness answers 503 by design while there are no samples.
    (tmp_path / "schemathesis.toml").write_text(_NOT_READY)
    with engineered(path) as (station, api):
        replay([path], fault_records[:1])
        until(lambda: api.get("records").json())
        headers = "-H", f"Authorization: {api.headers['Authorization']}", "-H", "If-Match: *"
        options = "--checks", checks, "--max-examples", 10, "--seed", 1, "--phases", "examples,coverage,fuzzing"
        # A stream does not end, and the tool waits for the end.
        options += "--exclude-path", "/api/v1/events/stream"
        done = run("schemathesis", "run", f"{station.url}/openapi.json", *headers, *options, cwd=tmp_path)
        assert done.returncode == 0, done.stdout[-6000:]
        assert 'code="5' not in api.get(f"{station.url}/metrics").text.replace('code="503"', "")
    assert "Traceback" not in station.log.read_text()


def test_a_client_that_stops_reading_is_cut_off(path):
    with client(path) as api, socket.socket() as slow:
        slow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        slow.connect(read_station(path).api.address)
        slow.sendall(b"GET /static/plotly.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 4)
        assert slow.recv(12) == b"HTTP/1.1 200"
        until(lambda: time.sleep(0.1) or "api" in [alarm["name"] for alarm in api.get("status").json()["alarms"]])

"""The commands of the README, the tutorial, and the pages on Firefox Sync and backups work as they say."""

import base64
import json
import secrets
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from mohawk import Sender

import manual
from manual import ROOT, Reader, Terminal, wait_until
from servers import free_ports, http

README_NOT_RUN = {
    "cargo install --locked --path .": "it takes minutes; .ci/packages installs with cargo",
    "cargo test --workspace": ".ci/run has it as a step",
    "EYRIE_TEST_POSTGRES_URL=postgres://postgres@127.0.0.1:5432 cargo test --workspace --features postgres": (
        ".ci/run has it as a step, with a server of its own"
    ),
    "EYRIE_TEST_MYSQL_URL=mysql://root@127.0.0.1:3306 cargo test --workspace --features mysql": "likewise",
}

# The two accounts that the Firefox Sync page shows.
OWNER, GUEST = "6f1d2c0e8b7a4d3f9e5c1a2b3c4d5e6f", "b04c9a7e51d84f26a3c0e9f8d7b6a512"
ANDROID = "Mozilla/5.0 (Android 14; Mobile; rv:133.0) Gecko/133.0 Firefox/133.0"


def dev_on(port):
    return {"eyrie dev": f"eyrie dev --port {port}", "eyrie call": f"eyrie call --server {local(port)}"}


def local(port):
    return f"http://127.0.0.1:{port}"


def test_the_readme(tmp_path):
    port = free_ports()
    with Terminal(tmp_path) as terminal:
        Reader("README.md", terminal, dev_on(port), README_NOT_RUN).run_rest()
        assert http("GET", local(port + 1)).ok
        assert http("GET", f"{local(port)}/docs").ok


def test_the_tutorial(tmp_path):
    """tests/js/notes.test.js also opens the finished page in a browser."""
    port, repository = free_ports(), tmp_path / "eyrie"
    repository.mkdir()
    for folder in ("client", "examples"):
        (repository / folder).symlink_to(ROOT / folder)
    with Terminal(tmp_path) as terminal:
        terminal.folder = repository
        Reader("docs/tutorial.md", terminal, dev_on(port)).run_rest()
        assert http("GET", local(port + 1)).content == (ROOT / "examples/notes/index.html").read_bytes()
        assert http("GET", f"{local(port + 1)}/eyrie-client/index.js").ok


class MozillaAccounts(BaseHTTPRequestHandler):
    """Vouches for any token, as that of the account with the same name."""

    def do_GET(self):
        modulus = base64.urlsafe_b64encode(b"\xff" * 256).rstrip(b"=").decode()
        self.reply({"keys": [{"kty": "RSA", "n": modulus, "e": "AQAB"}]})

    def do_POST(self):
        token = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["token"]
        self.reply({"user": token, "scope": ["https://identity.mozilla.com/apps/oldsync"]})

    def reply(self, value):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(value).encode())


@pytest.fixture
def accounts():
    with ThreadingHTTPServer(("127.0.0.1", 0), MozillaAccounts) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield local(server.server_port)
        server.shutdown()


def sign_in(url, account, key_id="1-qqqq"):
    headers = {"Authorization": f"Bearer {account}", "X-KeyID": key_id, "User-Agent": ANDROID}
    return http("GET", f"{url}/1.0/sync/1.5", headers=headers)


def bookmark(signed_in, method="GET", **options):
    """Reads or writes the one record of an account, and gives the reply's body."""
    token = signed_in.json()
    url = f"{token['api_endpoint']}/storage/bookmarks/one"
    credentials = {"id": token["id"], "key": token["key"], "algorithm": "sha256"}
    signature = Sender(credentials, url, method, always_hash_content=False).request_header
    reply = http(method, url, headers={"Authorization": signature}, **options)
    reply.raise_for_status()
    return reply.json()


def test_the_firefox_sync_page(tmp_path, accounts):
    page, port = "docs/firefox-sync.md", free_ports()
    # With a path, an address counts as a proxy's, as the page's do, and yet leads straight to Eyrie.
    url, second_url, new_url = f"{local(port)}/sync", f"{local(port + 1)}/sync", f"{local(port)}/firefox"
    replacements = {
        "https://sync.example.com": url,
        "https://sync2.example.com": second_url,
        "https://firefox.example.com": new_url,
        "https://oauth.accounts.firefox.com": accounts,
        "--listen 127.0.0.1:8000": f"--listen 127.0.0.1:{port + 1}",
        "127.0.0.1:8000": f"127.0.0.1:{port}",
        "init --sync": f"init --sync --listen 127.0.0.1:{port}",
    }
    (quota,) = (text for language, text in manual.blocks(page) if language == "toml")
    # As a proxy the stand-in refuses everything, so a mistake here cannot reach the real Mozilla.
    first, second = (Terminal(tmp_path / name, HTTPS_PROXY=accounts) for name in ("first", "second"))
    with first, second:
        reader = Reader(page, first, replacements)
        reader.run_until("eyrie serve")
        first.edit_settings('kind = "mozilla"', f'kind = "mozilla"\noauth_server_url = "{accounts}"')

        reader.run_until("eyrie users list")
        replacements["2051318120"] = str(sign_in(url, OWNER).json()["uid"])
        bookmark(sign_in(url, OWNER), "PUT", json={"payload": "x" * 1_270_000})

        reader.run_until("eyrie users admit")
        assert sign_in(url, GUEST).status_code == 403
        wait_until(lambda: GUEST in first.run("eyrie users admit"))
        reader.run_until("eyrie users delete")
        replacements["2057675213"] = str(sign_in(url, GUEST).json()["uid"])
        reader.run_next()
        assert sign_in(url, GUEST).status_code == 403

        reader.run_until("eyrie users restore")
        bookmark(sign_in(url, OWNER), "PUT", json={"payload": "a mistake"})
        reader.run_until("eyrie restore")
        assert bookmark(sign_in(url, OWNER))["payload"].startswith("xxx")
        bookmark(sign_in(url, OWNER), "PUT", json={"payload": "after the backup"})
        first.stop()
        first.edit_settings("# [sync]\n", quota)
        first.edit_settings('allow_new_users = "first"', "allow_new_users = true")
        reader.run_through("eyrie serve")
        assert bookmark(sign_in(url, OWNER))["payload"].startswith("xxx")
        assert http("GET", f"{url}/__heartbeat__").json()["quota"]["size"] == 500_000_000

        # Another account's key changes, so that the owner keeps the uid that the page goes on to use.
        assert sign_in(url, GUEST).json()["uid"] != sign_in(url, GUEST, "2-u7u7").json()["uid"]

        reader.run_until("eyrie join")
        reader.run_next(second)
        reader.run_next(second)
        assert http("GET", f"{second_url}/__heartbeat__").json()["quota"]["size"] == 500_000_000
        wait_until(lambda: "failing" not in first.run("eyrie nodes list"))

        reader.run_until("eyrie nodes rename")
        first.stop()
        reader.run_next()
        first.edit_settings(f'public_url = "{url}"', f'public_url = "{new_url}"')
        reader.run_through("eyrie serve")
        assert bookmark(sign_in(new_url, OWNER))["payload"].startswith("xxx")

        first.stop()
        first.run(f"mkdir ~/mozilla && cd ~/mozilla && export YOUR_SECRET=of-the-reader SYNC_PORT={port}")
        reader.run_rest()
        # These variables put no path in front of the token server's routes.
        bookmark(sign_in(local(port), OWNER), "PUT", json={"payload": "x"})


def test_the_backup_page(tmp_path, accounts):
    page, port = "docs/operations/backup.md", free_ports()
    node1, node2 = local(port + 10), local(port + 11)
    replacements = {"https://node1.example.com": node1, "https://node2.example.com": node2}
    (schedule,) = (text for language, text in manual.blocks(page) if language == "toml")
    first, second = (Terminal(tmp_path / name, HTTPS_PROXY=accounts) for name in ("first", "second"))
    (first.folder / "eyrie.toml").write_text(f"""
        directory = {{ url = "sqlite://directory.db", master_secrets = ["{secrets.token_hex()}"] }}
        commons = {{ url = "sqlite://commons.db" }}
        tokenserver = {{ listen = "127.0.0.1:{port}" }}
        identity = [{{ name = "acme", kind = "mozilla", oauth_server_url = "{accounts}" }}]
        [node]
        listen = "127.0.0.1:{port + 10}"
        public_url = "{node1}"
        database_url = "sqlite://node1.db"
        capacity = 100
    """)
    (second.folder / "eyrie.toml").write_text(f"""
        commons = {{ url = "sqlite://../first/commons.db" }}
        [node]
        listen = "127.0.0.1:{port + 11}"
        public_url = "{node2}"
        database_url = "sqlite://node2.db"
        secrets_file = "../first/node-secrets"
    """)

    def call(user, request):
        return first.run(f"eyrie call --provider acme --assertion {user} {request}")

    def save(*users):
        for user in users:
            call(user, f"PUT /records/saves/one '{json.dumps({'of': user})}'")

    def check(*users):
        for user in users:
            assert json.loads(call(user, "GET /records/saves/one"))["data"] == {"of": user}

    def wait_for_token_server():
        wait_until(lambda: first.run(f"curl --fail {local(port)}/__heartbeat__ || true").startswith("{"))

    with first, second:
        first.start("eyrie serve")
        wait_for_token_server()
        # The running server does not see this, so no scheduled backup comes between the page's.
        first.edit_settings("[node]", f"{schedule}[node]")
        first.run(f"eyrie nodes secret {node2} > node-secrets")
        second.start("eyrie serve")
        save("ann", "bob")
        first.run(f"eyrie nodes add {node2} --capacity 100")
        first.run(f"eyrie nodes set {node1} --backoff")
        save("cat", "dan")
        first.run("eyrie backup")
        save("eve")
        first.run(f"eyrie nodes set {node1} --backoff=false")
        uids = {user["email"]: user["uid"] for user in json.loads(first.run("eyrie users list --json"))}
        replacements["1798894382938"] = str(uids["cat@acme"])
        reader = Reader(page, first, replacements)

        call("cat", "DELETE /records/saves/one")
        reader.run_through("eyrie users restore")
        check("cat")

        second.stop()
        reader.run_through("eyrie nodes drain")
        check("cat", "dan")

        save("eve")
        first.run(f"eyrie nodes remove {node2} && eyrie backup")
        first.stop()
        first.run("rm *.db*")
        reader.run_through("eyrie serve")
        wait_for_token_server()
        check("ann", "bob", "cat", "dan", "eve")
        reader.run_rest()


@pytest.mark.parametrize(
    ("promised", "printed", "matches"),
    [
        ("A  B\n…\nz …\n", "A B\n1\n2\nz 9", True),
        ("a\n", "a\nb\n", False),
        ("a…\n", "a\nb\n", False),
        ("…\nok\n…\n", "not ok\n", False),
        ("", "warning\n", False),
    ],
)
def test_only_an_ellipsis_stands_for_other_output(promised, printed, matches):
    assert manual.shows(promised, printed) == matches

"""The manual's ways to give a desktop the server's address, and what a sign-out does to each."""

from pathlib import Path

import firefox

PAGE = Path(__file__).parents[2] / "docs/firefox-sync.md"


def line_from_the_manual(function, server):
    [line] = (line for line in PAGE.read_text().splitlines() if line.startswith(f"{function}("))
    return line.replace("https://sync.example.com", server.url) + "\n"


def assert_signs_in_to(server, device, account_servers):
    assert device.token_server() == f"{server.url}/1.0/sync/1.5"
    device.sign_in(account_servers.new_session())
    requests = device.sync().requests
    assert (requests[0].url, requests[0].status) == ("/1.0/sync/1.5", 200)
    assert {request.origin for request in requests} == {server.url}


def test_a_locked_default_outlasts_a_sign_out(server, account_servers, tmp_path):
    program = firefox.install(tmp_path / "installed")
    (tmp_path / "installed/defaults/pref/eyrie.js").write_text(line_from_the_manual("pref", server))

    with firefox.running(tmp_path / "a", None, account_servers.url, program) as device:
        assert_signs_in_to(server, device, account_servers)
        device.sign_out()
        assert_signs_in_to(server, device, account_servers)
        device.sign_out()
        device.quit()

    with firefox.running(tmp_path / "a", None, account_servers.url, program) as device:
        assert_signs_in_to(server, device, account_servers)


def test_user_js_outlasts_a_sign_out_only_with_a_restart(server, account_servers, tmp_path):
    with firefox.running(tmp_path / "a", server.url, account_servers.url) as device:
        assert line_from_the_manual("user_pref", server) in (tmp_path / "a/profile/user.js").read_text()
        assert_signs_in_to(server, device, account_servers)
        device.sign_out()
        assert device.token_server() == "https://token.services.mozilla.com/1.0/sync/1.5"
        device.quit()

    with firefox.running(tmp_path / "a", server.url, account_servers.url) as device:
        assert_signs_in_to(server, device, account_servers)

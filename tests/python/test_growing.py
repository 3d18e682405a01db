"""The growing page's commands take one machine to three and back to two, under load, on SQLite alone."""

import base64
import json
import shutil
import subprocess
import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import manual
import servers
from manual import Reader, Terminal, wait_until

PAGE = "docs/operations/growing.md"
# Each run signs up new users. Their lengths differ, so that some run is under way at any time.
SECONDS_OF_A_RUN = {"mix": 5, "records": 4, "leaderboards": 3}


def test_the_growing_page(tmp_path):
    port = servers.free_ports()
    token_server, *nodes = (f"http://127.0.0.1:{port + offset}" for offset in (0, 10, 11, 12, 13, 14))
    replacements = {
        "https://eyrie.example.com/node1": nodes[0],
        "https://eyrie.example.com": token_server,
        "https://node2.example.com": nodes[1],
        "https://node3.example.com": nodes[2],
        "https://node4.example.com": nodes[3],
        "127.0.0.1:8010": f"127.0.0.1:{port + 13}",
        "https://eu.example.com": nodes[4],
    }
    with ExitStack() as stack:
        first, second, third, fourth = (stack.enter_context(Terminal(tmp_path / name)) for name in "1234")
        reader = Reader(PAGE, first, replacements)

        def listed():
            return {node["url"]: node for node in json.loads(first.run("eyrie nodes list --json"))}

        reader.run_through("eyrie init")
        key = add_provider(first)
        reader.run_through("eyrie serve")
        wait_until(lambda: '"tokenserver"' in (first.home / "server.log").read_text())
        first.run("eyrie leaderboards add load --keep sum")

        with steady_load(token_server, key), ThreadPoolExecutor() as threads:
            wait_until(lambda: listed()[nodes[0]]["users"] > 0)
            for machine in (second, third):
                reader.run_through("eyrie nodes invite")
                reader.run_next(machine)
                reader.run_next(machine)
            wait_until(lambda: all(node["healthy"] and node["stored_bytes"] for node in listed().values()))
            reader.run_through("eyrie doctor")

            # This run has users on all three machines, and goes on through the drain.
            witness = threads.submit(load, token_server, key, "mix", seconds=10, users=30)
            find_its_last_user = "eyrie users list --search=-29@ --json"
            wait_until(lambda: witness.done() or json.loads(first.run(find_its_last_user)))
            assert all(node["users"] > 0 for node in listed().values())
            reader.run_through("eyrie nodes remove")
            assert witness.result()["detours"] > 0, "no request met a move"
        assert [machine.server.poll() for machine in (first, second, third)] == [None] * 3

        third.stop()
        assert list(listed()) == nodes[:2]
        first.run("eyrie doctor")
        second.run("eyrie doctor")
        (master_secret,) = tomllib.loads(settings_of(first))["directory"]["master_secrets"]
        for machine in (second, third):
            assert list(tomllib.loads(settings_of(machine))) == ["node"]
            assert master_secret not in settings_of(machine)

        reader.run_through("eyrie nodes secret")
        shutil.copy(first.folder / "node-secrets", fourth.folder)
        (by_hand,) = (text for language, text in manual.blocks(PAGE) if language == "toml")
        (fourth.folder / "eyrie.toml").write_text(reader.localize(by_hand))
        # It cannot be well before it is registered.
        fourth.start(reader.remaining.pop(0).text, heartbeat="__lbheartbeat__")
        reader.run_through("eyrie nodes add")
        wait_until(lambda: servers.http("GET", f"{nodes[3]}/__heartbeat__").ok)
        reader.run_rest()


def settings_of(machine):
    return (machine.folder / "eyrie.toml").read_text()


def add_provider(machine):
    """Trusts a new key, and gives its file."""
    machine.run("openssl genpkey -algorithm ed25519 -out load.pem")
    der = base64.b64decode(machine.run("openssl pkey -in load.pem -pubout").splitlines()[1])
    public = base64.urlsafe_b64encode(der[-32:]).rstrip(b"=").decode()
    provider = f"""
        [[identity]]
        name = "load"
        kind = "oidc"
        issuer = "urn:load"
        audiences = ["load"]
        keys = [{{ kty = "OKP", crv = "Ed25519", x = "{public}" }}]
    """
    machine.edit_settings("[node]", f"{provider}\n[node]")
    return machine.folder / "load.pem"


def load(server, key, scenario, seconds, users=12):
    """Gives the load tester's report. It fails at one error or wrong answer."""
    options = f"--issuer urn:load --audience load --users {users} --connections 2 --duration {seconds} --json"
    command = [servers.EYRIE, "loadtest", scenario, "--server", server, "--key", key, *options.split()]
    run = subprocess.run(command, env=servers.ENVIRONMENT, capture_output=True, text=True, timeout=90)
    assert run.returncode == 0, f"{scenario}: {run.stderr}{run.stdout}"
    return json.loads(run.stdout)


@contextmanager
def steady_load(server, key):
    """Repeats the scenarios until the block ends."""
    ending = threading.Event()

    def repeat(scenario, seconds):
        while not ending.is_set():
            load(server, key, scenario, seconds)

    with ThreadPoolExecutor(len(SECONDS_OF_A_RUN)) as threads:
        loops = [threads.submit(repeat, *run) for run in SECONDS_OF_A_RUN.items()]
        try:
            yield
        finally:
            ending.set()
            for loop in loops:
                loop.result()

"""Reads the manual's pages, and runs their commands as a reader would.

A `sh` block is commands. In a `console` block, a command follows `$ `, and the other lines are what it
prints. There `…` stands for any text, and times, backups' names, versions, how full a node is and the
widths of columns may differ. An invitation's code stands for the one that was printed.
"""

import os
import re
import signal
import subprocess
import textwrap
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import servers

ROOT = Path(__file__).parents[2]
FENCED = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
# One line, or several if it starts a here-document or ends in a backslash.
COMMAND = r".*<<'(\w+)'\n(?:.*\n)*?\1\n|(?:.*\\\n)*.+\n"
SERVER = re.compile(r"\beyrie (serve|dev)\b")
INVITATION = re.compile(r"^eyrie join \S+ (\w+)$", re.MULTILINE)
VARYING = {
    r"\d{4}-\d\d-\d\dT[\d:]{8}\+00:00": "TIME",
    r"\d{4}-\d\d-\d\dT\d{6}\.\d{3}Z": "BACKUP",
    r'"version":\d+': "VERSION",
    r"\d+( +\d+)( +[\d.]+ [KMGT]iB){2}": r"USERS\1 STORED FREE",
    r" +": " ",
}
SECONDS = 30


@dataclass
class Command:
    text: str
    output: str | None


def blocks(page):
    """The language and the text of each fenced block."""
    found = FENCED.findall((ROOT / page).read_text())
    return [(language, textwrap.dedent(text)) for _, language, text in found]


def commands(page):
    for language, text in blocks(page):
        if language == "sh":
            yield from (Command(found[0].strip(), None) for found in re.finditer(COMMAND, text))
        elif language == "console":
            assert text.startswith("$ "), text
            for part in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
                typed = re.match(COMMAND, part)
                yield Command(typed[0].strip(), part[typed.end() :])
        else:
            assert language in ("", "toml"), f"{page} has a `{language}` block, which no test would run"
            assert not re.search(r"^(\$|eyrie) ", text, re.MULTILINE), f"mark this as sh or console:\n{text}"


def shows(promised, printed):
    """Whether a command printed what the page says."""
    for varying, fixed in VARYING.items():
        promised, printed = re.sub(varying, fixed, promised), re.sub(varying, fixed, printed)
    lines = (
        r"(?:.*\n)*" if line == "…" else ".*".join(map(re.escape, line.split("…"))) + r"\n"
        for line in promised.splitlines()
    )
    return re.fullmatch("".join(lines), printed.rstrip("\n") + "\n" if printed else "") is not None


def wait_until(condition):
    deadline = time.monotonic() + SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


class Terminal(ExitStack):
    """A shell, which keeps its folder and its variables. It leaves `eyrie serve` or `eyrie dev` running."""

    def __init__(self, home, **variables):
        super().__init__()
        (home / "bin").mkdir(parents=True)
        (home / "bin/eyrie").symlink_to(servers.EYRIE)
        # Otherwise curl shows its progress, since it writes to no terminal.
        (home / ".curlrc").write_text("silent\nshow-error\n")
        self.home = self.folder = home
        path = f"{home}/bin:{os.environ['PATH']}"
        self.variables = servers.ENVIRONMENT | {"HOME": str(home), "PATH": path} | variables
        self.server = None
        self.callback(self.stop)

    def run(self, command):
        """Gives what the command printed."""
        state = self.home / "shell-state"
        done = subprocess.run(
            ["bash", "-euc", f"{command}\nstatus=$?; env -0 > '{state}'; exit $status"],
            timeout=SECONDS,
            **self.options(subprocess.PIPE),
        )
        assert done.returncode == 0, f"$ {command}\n{done.stdout}"
        self.variables = dict(pair.split("=", 1) for pair in state.read_text().split("\0") if pair)
        self.folder = Path(self.variables["PWD"])
        return done.stdout

    def start(self, command, heartbeat="__heartbeat__"):
        assert not self.server, "the page starts a server while another runs"
        log = self.home / "server.log"
        with log.open("w") as output:
            self.server = subprocess.Popen(["bash", "-euc", command], process_group=0, **self.options(output))

        def is_ready():
            output = log.read_text()
            assert self.server.poll() is None, f"$ {command}\n{output}"
            if "eyrie dev" in command:
                return "Eyrie is running" in output
            address = re.search(r'listen\W+(127\.0\.0\.1:\d+)"', output)
            return address and servers.http("GET", f"http://{address[1]}/{heartbeat}").ok

        wait_until(is_ready)

    def stop(self):
        """Ctrl-C."""
        if server := self.server:
            self.server = None
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGINT)
            try:
                server.wait(SECONDS)
            finally:
                server.kill()

    def edit_settings(self, old, new):
        file = self.folder / "eyrie.toml"
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))

    def options(self, output):
        streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": subprocess.STDOUT}
        return {"cwd": self.folder, "env": self.variables, "text": True, **streams}


class Reader:
    """Goes through a page's commands in order. Between them, the test does what the page's prose asks.

    `replacements` puts loopback addresses in place of the page's. `not_run` has the commands to leave out.
    """

    def __init__(self, page, terminal, replacements, not_run=()):
        every = list(commands(page))
        assert set(not_run) <= {command.text for command in every}, "the page has lost one of `not_run`"
        self.remaining = [command for command in every if command.text not in not_run]
        self.terminal, self.replacements = terminal, replacements

    def run_until(self, start):
        """Runs the commands before the next one that starts so."""
        while not self.remaining[0].text.startswith(start):
            self.run_next()

    def run_through(self, start):
        self.run_until(start)
        self.run_next()

    def run_rest(self):
        while self.remaining:
            self.run_next()

    def run_next(self, terminal=None):
        terminal, command = terminal or self.terminal, self.remaining.pop(0)
        text = self.localize(command.text)
        typed = text.partition("<<")[0]
        assert not re.search(r"://(?!127\.0\.0\.1:)[\w.-]+\.(?!db\b)\w+", typed), f"not on loopback: {typed}"
        assert "cargo " not in typed, f"list this as not run, with the reason: {typed}"
        if SERVER.search(typed):
            assert not command.output, "a server's output is not compared"
            terminal.start(text)
            return
        printed = terminal.run(text)
        if command.output is not None:
            if (example := INVITATION.search(command.output)) and (real := INVITATION.search(printed)):
                self.replacements[example[1]] = real[1]
            promised = self.localize(command.output)
            assert shows(promised, printed), f"$ {text}\n{printed}\nbut the page says:\n{promised}"

    def localize(self, text):
        pattern = "|".join(map(re.escape, self.replacements))
        return re.sub(pattern, lambda found: self.replacements[found[0]], text)

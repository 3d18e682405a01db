"""Runs commands and servers in a throwaway root folder."""

import os
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

REPOSITORY = Path(__file__).parents[2]
PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class Root:
    def __init__(self, folder):
        self.folder = Path(folder)

    def __truediv__(self, path):
        return self.folder / str(path).lstrip("/")

    def copy(self, folder):
        subprocess.run(["cp", "--archive", "--one-file-system", self.folder, folder], check=True)
        return Root(folder)

    def start(self, command, user=(0, 0), cwd="/", env=None, **options):
        def enter():
            os.chroot(self.folder)
            os.chdir(cwd)
            os.setgroups([])
            os.setgid(user[1])
            os.setuid(user[0])

        return subprocess.Popen(command, preexec_fn=enter, env={"PATH": PATH} | (env or {}), **options)

    def attempt(self, *command, **options):
        """The command's status, and all that it printed."""
        process = self.start(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)
        output = process.communicate()[0]
        return process.returncode, output

    def run(self, *command, **options):
        status, output = self.attempt(*command, **options)
        assert status == 0, f"{command}:\n{output}"
        return output

    def account(self, name):
        return tuple(int(self.run("id", option, name)) for option in ("--user", "--group"))

    @contextmanager
    def serving(self, command, is_ready, **options):
        """Runs a server for the length of the block. It must then stop cleanly on SIGTERM."""
        process = self.start(command, **options)
        try:
            deadline = time.monotonic() + 60
            while not is_ready():
                assert process.poll() is None, f"{command} ended with {process.returncode}"
                assert time.monotonic() < deadline, f"{command} does not answer"
                time.sleep(0.1)
            yield
            process.terminate()
            assert process.wait(20) == 0
        finally:
            process.kill()
            process.wait()

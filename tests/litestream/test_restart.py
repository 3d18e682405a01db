"""Litestream's copy stays whole although Eyrie reuses its log while Litestream is away."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from machine import Machine, User
from manual import wait_until

LARGE = 200_000


def salts(machine):
    """SQLite changes them whenever it starts the shard's log again."""
    with (machine.data / "node1.db-wal").open("rb") as log:
        return log.read(24)[16:]


def records_in_the_replica(machine):
    copy = machine.folder / "copy.db"
    copy.unlink(missing_ok=True)
    machine.restore("node1.db", "-if-replica-exists", "-o", copy)
    if not copy.exists():
        return 0
    with closing(sqlite3.connect(copy)) as connection:
        return connection.execute("SELECT count(*) FROM eyrie_records").fetchone()[0]


def test_litestream_is_restarted_under_writes(tmp_path):
    doomed = threading.Event()
    with Machine(tmp_path) as machine, ThreadPoolExecutor(1) as pool, machine.serve():
        alice, bob = User(machine, "alice"), User(machine, "bob")
        # Bob keeps Eyrie from being idle, when it would empty the log by itself.
        writer = pool.submit(bob.keep_writing, doomed)

        def wait_for_the_replica():
            written = len(alice.writes) + len(bob.writes)
            wait_until(lambda: records_in_the_replica(machine) > written)

        litestream = machine.replicate()
        wait_for_the_replica()
        # This takes Litestream's place in the log beyond what the next round overwrites at first.
        for _ in range(5):
            alice.write(LARGE)
        wait_for_the_replica()
        litestream.kill()
        litestream.wait()

        before = salts(machine)
        while salts(machine) == before:
            assert len(alice.writes) < 500, "Eyrie never started its log again"
            alice.write(LARGE)
        machine.replicate()
        wait_for_the_replica()
        doomed.set()
    writer.result()

"""A disk that is lost under writes costs seconds. Finds its programs through EYRIE_BIN and LITESTREAM_BIN."""

import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from machine import Machine, User
from manual import wait_until
from servers import EYRIE

STORES = ["directory.db", "commons.db", "node1.db"]
# Litestream copies once a second. The rest allows for a busy machine.
MOST_SECONDS_LOST = 5
WRITES_THAT_MUST_SURVIVE = 50


def test_a_lost_disk_is_restored_and_served(tmp_path):
    with Machine(tmp_path) as machine:
        users = []
        # The second loss shows that a restored machine is protected again, by the same replicas.
        for newcomers in (["alice", "bob", "carol"], ["dave"]):
            lost_at, cursors = lose_the_disk_under_writes(machine, users, newcomers)

            machine.data.mkdir()
            for store in STORES:
                machine.restore(store)
            with machine.serve():
                for user in users:
                    check(machine, user, lost_at, cursors[user.name])
                machine.run(EYRIE, "doctor")


def lose_the_disk_under_writes(machine, users, newcomers):
    """Gives the time of the loss, and for each user a `since` from after it."""
    doomed = threading.Event()
    with ThreadPoolExecutor(len(users) + len(newcomers)) as pool, machine.serve():
        litestream = machine.replicate()
        users += [User(machine, name) for name in newcomers]
        writers = [pool.submit(user.keep_writing, doomed) for user in users]

        def wait_for_writes(count, after, age=0):
            def have_written():
                assert litestream.poll() is None or doomed.is_set(), "Litestream has ended"
                for writer in filter(lambda writer: writer.done(), writers):
                    writer.result()
                before = time.monotonic() - age
                return all(sum(after < w.confirmed_at < before for w in u.writes) >= count for u in users)

            wait_until(have_written)

        wait_for_writes(WRITES_THAT_MUST_SURVIVE, after=time.monotonic(), age=MOST_SECONDS_LOST)
        # Litestream dies a few writes before Eyrie, so that every user is sure to lose some.
        doomed.set()
        litestream.kill()
        litestream.wait()
        lost_at = time.monotonic()
        wait_for_writes(2, after=lost_at)
        cursors = {user.name: user.call("GET", "/records").json()["version"] for user in users}
    for writer in writers:
        writer.result()
    shutil.rmtree(machine.data)
    return lost_at, cursors


def check(machine, user, lost_at, lost_cursor):
    uid, user.token = user.token["uid"], machine.token(user.name)
    assert user.token["uid"] == uid

    records = user.records()
    kept, lost = user.writes[: len(records)], user.writes[len(records) :]
    assert records == [write.record for write in kept]
    seconds_lost = lost_at - lost[0].confirmed_at
    print(f"{user.name} keeps {len(kept)} writes, and loses {len(lost)}, from {seconds_lost:.2f} s")
    assert seconds_lost < MOST_SECONDS_LOST

    # A device hears of the loss, even once newer writes have passed its version.
    last_kept, user.writes = records[-1]["version"], kept
    for _ in range(2):
        reply = user.call("GET", f"/records/notes?since={lost_cursor}")
        assert reply.status_code == 410, reply.text
        assert (reply.json()["status"], reply.json()["lost_after"]) == ("history-gone", last_kept)
        user.write()
    changes = user.call("GET", f"/records/notes?since={last_kept}").json()["records"]
    assert changes == [write.record for write in user.writes[-2:]]

"""Real Firefoxes sync through `eyrie serve` on SQLite."""

import json
import time

# Firefox uploads 100 records in a POST, as the server tells it to, and downloads 1000 in a page.
MORE_THAN_A_POST = 120
MORE_THAN_A_PAGE = 1050
# A user who stores more than this is moved in pages.
MOVED_AT_ONCE_BYTES = 1 << 20


def some_bookmarks(label, count):
    return [(f"https://example.com/{label}/{n}", f"{label} {n} – Ørn 鷲 🦅") for n in range(count)]


def some_passwords(label, count):
    return [(f"https://{label}-{n:03}.example.com", f"user{n}", f'pä"ss\\{n}🔑') for n in range(count)]


def assert_holds(device, bookmarks, passwords):
    assert device.bookmarks() == bookmarks
    assert device.passwords() == sorted(passwords)


def assert_batched(statuses):
    """Several POSTs, of which only the last committed."""
    assert len(statuses) > 1
    assert statuses == [202] * (len(statuses) - 1) + [200]


def test_two_firefoxes_exchange_bookmarks_and_passwords(new_device):
    bookmarks = some_bookmarks("first", MORE_THAN_A_PAGE)
    passwords = some_passwords("first", MORE_THAN_A_POST)
    a = new_device("a")
    a.add_bookmarks(bookmarks)
    a.add_passwords(passwords)
    upload = a.sync()
    assert_batched(upload.statuses("POST", "bookmarks"))
    assert_batched(upload.statuses("POST", "passwords"))

    b = new_device("b")
    download = b.sync()
    assert any("/bookmarks?" in request.url and "offset=" in request.url for request in download.requests)
    assert_holds(b, bookmarks, passwords)

    # An edit, a deletion and additions of each kind go the other way.
    url, _ = bookmarks[3]
    bookmarks[3] = (url, "Renamed")
    b.rename_bookmark(url, "Renamed")
    b.remove_bookmark(bookmarks.pop(7)[0])
    origin, user, _ = passwords[3]
    passwords[3] = (origin, user, "changed")
    b.change_password(origin, "changed")
    b.remove_password(passwords.pop(7)[0])
    more_bookmarks, more_passwords = some_bookmarks("second", 2), some_passwords("second", 2)
    b.add_bookmarks(more_bookmarks)
    b.add_passwords(more_passwords)
    b.sync()
    a.sync()
    assert_holds(a, bookmarks + more_bookmarks, passwords + more_passwords)

    # Now that they agree, neither has anything to upload.
    for device in (b, a):
        idle = device.sync()
        assert idle.statuses("POST", "bookmarks") == idle.statuses("POST", "passwords") == []
        assert_holds(device, bookmarks + more_bookmarks, passwords + more_passwords)


def test_after_a_restore_firefox_uploads_what_the_server_lacks(new_device, server, tmp_path):
    bookmarks = some_bookmarks("before", MORE_THAN_A_POST)
    passwords = some_passwords("before", 3)
    a = new_device("a")
    a.add_bookmarks(bookmarks)
    a.add_passwords(passwords)
    a.sync()
    server.run("backup", tmp_path / "backup")

    # The backup's copies must not win, and that includes the folder with its order of bookmarks. Firefox
    # keeps the younger copy, but reads both clocks in whole seconds, so every later change waits.
    time.sleep(3)
    later_bookmarks, later_passwords = some_bookmarks("after", 5), some_passwords("after", 1)
    a.add_bookmarks(later_bookmarks)
    a.add_passwords(later_passwords)
    url, _ = bookmarks[1]
    bookmarks[1] = (url, "Renamed")
    a.rename_bookmark(url, "Renamed")
    origin, user, _ = passwords[1]
    passwords[1] = (origin, user, "changed")
    a.change_password(origin, "changed")
    a.sync()

    server.stop()
    server.run("restore", tmp_path / "backup", "--force")
    server.start()

    # A token from before the restore may get 401, which costs Firefox that sync.
    a.sync(attempts=3)
    assert_holds(a, bookmarks + later_bookmarks, passwords + later_passwords)

    b = new_device("b")
    b.sync()
    a.sync()
    for device in (b, a):
        assert_holds(device, bookmarks + later_bookmarks, passwords + later_passwords)


def test_restoring_a_user_brings_back_what_was_deleted_by_mistake(new_device, server, tmp_path):
    bookmarks, passwords = some_bookmarks("kept", 3), some_passwords("kept", 3)
    a = new_device("a")
    a.add_bookmarks(bookmarks)
    a.add_passwords(passwords)
    a.sync()
    server.run("backup", tmp_path / "backup")

    # Firefox reads the clocks in whole seconds, and the deletions must be clearly the younger.
    time.sleep(3)
    a.remove_bookmark(bookmarks[1][0])
    a.remove_password(passwords[1][0])
    mistake = a.sync()
    assert mistake.statuses("POST", "bookmarks") == mistake.statuses("POST", "passwords") == [200]
    assert_holds(a, bookmarks[::2], passwords[::2])

    [user] = json.loads(server.run("users", "list", "--json"))
    server.run("users", "restore", str(user["uid"]), "--from", tmp_path / "backup")

    # A token from before the restore may get 401, which costs Firefox that sync.
    a.sync(attempts=3)
    # The folder's order is the younger, local one, so the bookmark comes back at its end.
    bookmarks.append(bookmarks.pop(1))
    assert_holds(a, bookmarks, passwords)

    # Firefox does not repeat the deletions later.
    idle = a.sync()
    assert idle.statuses("POST", "bookmarks") == idle.statuses("POST", "passwords") == []
    assert_holds(a, bookmarks, passwords)


def storage_requests(*syncs):
    return [request for sync in syncs for request in sync.requests if request.url.startswith("/1.5/")]


def is_about_device(request):
    return request.url.partition("?")[0].endswith(("/storage/clients", "/storage/tabs"))


def test_after_a_move_firefox_uploads_nothing_anew(new_device, server, add_node):
    bookmarks = some_bookmarks("before", MORE_THAN_A_POST)
    passwords = [(origin, user, word + "x" * 100_000) for origin, user, word in some_passwords("before", 12)]
    a = new_device("a")
    a.add_bookmarks(bookmarks)
    a.add_passwords(passwords)
    a.sync()
    [user] = json.loads(server.run("users", "list", "--json"))
    assert user["stored_bytes"] > MOVED_AT_ONCE_BYTES

    new_node = add_node("second-node")
    server.run("users", "move", str(user["uid"]), "--to", new_node)

    # The old node's 401 costs Firefox one sync, and makes it ask for a new token.
    turned_away, resumed = a.try_sync(), a.sync()
    requests = storage_requests(turned_away, resumed)
    assert {request.status for request in requests if request.origin == server.url} == {401}
    assert {request.origin for request in storage_requests(resumed)} == {new_node}
    # Firefox refreshes what it says about the device itself whenever it likes.
    writes = [request for request in requests if request.method != "GET"]
    assert [write for write in writes if write.method != "POST" or not is_about_device(write)] == []
    assert_holds(a, bookmarks, passwords)

    b = new_device("b")
    download = b.sync()
    assert {request.origin for request in storage_requests(download)} == {new_node}
    assert_holds(b, bookmarks, passwords)

    later = some_bookmarks("after", 2)
    b.add_bookmarks(later)
    b.sync()
    a.sync()
    assert_holds(a, bookmarks + later, passwords)


def test_a_revocation_signs_no_firefox_out(new_device, server):
    a = new_device("a")
    a.sync()
    [user] = json.loads(server.run("users", "list", "--json"))
    server.run("users", "revoke", str(user["uid"]))

    turned_away, resumed = a.try_sync(), a.sync()
    requests = turned_away.requests + resumed.requests
    assert requests[0].status == 401
    assert [request.status for request in requests if request.url == "/1.0/sync/1.5"] == [200]

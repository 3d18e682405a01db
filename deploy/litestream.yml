# Litestream's settings for the stores that `eyriectl init` makes. Install them as /etc/litestream.yml.
# Use Litestream 0.5.17 or later: with these settings, 0.5.10 can damage its copy. See docs/operations/litestream.md.
#
# /mnt/backup must be on another disk, or better another machine. Give each store a URL of its own.
# A store that does not exist is passed over.

dbs:
  - path: /var/lib/eyrie/directory.db
    replica:
      url: file:///mnt/backup/eyrie/directory

  # A server for apps.
  - path: /var/lib/eyrie/commons.db
    replica:
      url: file:///mnt/backup/eyrie/commons
  - path: /var/lib/eyrie/node1.db
    replica:
      url: file:///mnt/backup/eyrie/node1

  # Firefox Sync, from `eyriectl init --sync`.
  - path: /var/lib/eyrie/sync.db
    replica:
      url: file:///mnt/backup/eyrie/sync

"""Prints eyrie(1), made from every `--help` of a binary. help2man would cover only the first.

usage: man_page.py BINARY DATE
"""

import re
import subprocess
import sys

HEAD = r""".TH EYRIE 1 {date} "{version}" "Eyrie Manual"
.nh
.ad l
.SH NAME
eyrie \- token server with sharded storage nodes, and Firefox Sync server
.SH SYNOPSIS
.B eyrie
.RB [ \-\-config
.IR file ]
.I command
.RI [ arguments ]
.SH DESCRIPTION
Eyrie trades an identity provider's assertion for a short-lived token, and stores each user's data on a node.
It is also a whole Firefox Sync server.
.PP
For the system's service, run these commands through
.BR eyriectl (1)."""

TAIL = r""".SH ENVIRONMENT
.TP
.BI EYRIE_ SECTION __ KEY
Overrides a key of the settings.
.TP
.B SSL_CERT_FILE
A PEM file of the CAs to trust in place of the system's.
.TP
.BR HTTPS_PROXY ", " NO_PROXY
A proxy for Eyrie's own https requests.
.SH FILES
.TP
.I ./eyrie.toml
The settings, unless
.B \-\-config
names others.
.TP
.IR /etc/eyrie/eyrie.toml ", " /var/lib/eyrie
The settings and the data of the system's service.
.SH SEE ALSO
.BR eyriectl (1)
.PP
The manual is in
.IR /usr/share/doc/eyrie ,
or from the tarball in
.IR /usr/local/share/doc/eyrie ."""

EVERYWHERE = ("--config", "-h,")


def roff(text):
    text = text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq")
    text = re.sub(r"`([^`]+)`", r"\\fB\1\\fR", text)
    return r"\&" + re.sub(r"[^\x00-\x7f]", lambda char: rf"\[u{ord(char[0]):04X}]", text)


class Help:
    """One `--help`: its prose, its usage, and under each heading the terms with their lines."""

    def __init__(self, binary, words):
        # clap names the command after argv[0].
        text = subprocess.check_output(["eyrie", *words, "--help"], executable=binary, text=True)
        self.binary, self.words, self.prose, self.lists = binary, words, [], {}
        items = None
        for line in filter(str.strip, text.splitlines()):
            if line.startswith("Usage: "):
                self.usage = line.removeprefix("Usage: ")
            elif re.fullmatch(r"[A-Z][\w ]*:", line):
                items = self.lists.setdefault(line[:-1], [])
            elif items is None or not line.startswith(" "):
                self.prose.append(line)
            elif line.startswith(" " * 8):
                items[-1].append(" ".join(line.split()))
            else:
                items.append(re.split(r" {2,}", line.strip(), maxsplit=1))
        self.commands = [item for item in self.lists.pop("Commands", []) if item[0] != "help"]

    def below(self):
        for name, *_ in self.commands:
            command = Help(self.binary, [*self.words, name])
            yield command
            yield from command.below()


def print_items(items):
    for term, *lines in items:
        print(".TP", roff(f"`{term}`"), "\n.br\n".join(map(roff, lines or [""])), sep="\n")


def main(binary, date):
    top = Help(binary, [])
    print(HEAD.format(date=date, version=subprocess.check_output([binary, "--version"], text=True).strip()))
    print(".SH OPTIONS")
    print_items(top.lists["Options"])
    print(".SH COMMANDS")
    print_items(top.commands)
    print(".SH COMMANDS IN DETAIL")
    for command in top.below():
        if not command.commands:
            print(".SS", roff(" ".join(["eyrie", *command.words])))
            print("\n.PP\n".join(map(roff, [f"`{command.usage}`", *command.prose])))
            for items in command.lists.values():
                print_items(item for item in items if item[0].split()[0] not in EVERYWHERE)
    print(TAIL)


if __name__ == "__main__":
    main(*sys.argv[1:])

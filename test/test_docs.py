"""The manual's links lead somewhere, and the settings and commands that it names exist."""

import re

import pytest
from helpers import ROOT

from vio_node.cli.main import build_parser
from vio_node.settings import Settings, entries

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors_of(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_settings_and_commands(page):
    text = page.read_text()
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors_of(target)), f"{file}#{anchor}"
    keys = {entry.key for entry in entries(Settings())}
    groups = "|".join({key.partition(".")[0] for key in keys if "." in key})
    named = set(re.findall(rf"`((?:{groups})\.[a-z_0-9]+)[`=:]", text))
    assert {key for key in named - keys if not key.endswith((".py", ".ply", ".pgm", ".yaml"))} == set()
    for command in re.findall(r"^ *vio ([^#\n]*)", text, re.MULTILINE):
        build_parser().parse_args(command.split())

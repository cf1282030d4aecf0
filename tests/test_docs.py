import re

import distct
from docs import tables


def test_the_parameter_tables_are_current_and_complete():
    pages = {path.name: path.read_text(encoding="utf-8") for path in tables.PAGES}
    for page in pages.values():
        assert page == tables.updated(page), "run: python docs/tables.py"
    assert set(distct.methods.names()) <= set(re.findall(r"`([a-z-]+)`", pages["methods.md"]))

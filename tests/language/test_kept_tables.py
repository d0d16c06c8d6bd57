"""The parser's tables from the cache read a model, and word a mistake, as freshly built ones do."""

import pytest

import odeml
from odeml.language import parser
from odeml.runtime import cache
from tests.support import DECAY


def readings():
    parser._lark.cache_clear()
    with pytest.raises(odeml.ModelError) as mistake:
        odeml.parse(DECAY + "\nobserve x 2")
    model = odeml.parse(DECAY + "\nat 1: x += 2 * k")
    return repr(model), str(mistake.value)


def test_kept_tables_parse_as_new_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folders", lambda: [tmp_path])
    fresh = readings()
    assert list(tmp_path.glob("grammar-*"))
    monkeypatch.setattr(parser, "store", lambda *_: pytest.fail("the tables were built again"))
    assert readings() == fresh

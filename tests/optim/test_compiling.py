from numba.core import caching

from pypsa_ocd.optim.linalg.compiling import compiled


def test_loops_compile_where_no_folder_is_writable(monkeypatch):
    def refuse(_):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert compiled(lambda x: x + 1)(1) == 2

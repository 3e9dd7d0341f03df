import asyncio
import tomllib
from pathlib import Path
from types import SimpleNamespace

import distributed
import pytest

from pypsa_ocd import InputError
from pypsa_ocd.runtime.dask import internals
from pypsa_ocd.runtime.dask.cluster import Cluster
from pypsa_ocd.runtime.dask.rpc import ActorRef, invoke


def client(**identity):
    loop, scheduler = SimpleNamespace(asyncio_loop=None), SimpleNamespace(identity=None)
    parts = {"rpc": None, "direct_to_workers": None, "loop": loop, "scheduler": scheduler}
    return SimpleNamespace(sync=lambda *_, **__: identity, **parts)


def test_the_releases_that_an_error_recommends_are_those_that_pip_installs():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    (requirement,) = project["optional-dependencies"]["distributed"]
    assert requirement == f"dask[distributed]{internals.SUPPORTED}"


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda patch: patch.delattr("distributed.actor.ProxyRPC"), "ProxyRPC"),
        (lambda patch: patch.delattr("distributed.Worker.actor_execute"), "actor_execute"),
        (lambda patch: patch.setattr("distributed.Scheduler.identity", lambda _: {}), "identity"),
    ],
)
def test_a_dask_that_lacks_what_is_used_is_refused_at_once(change, name, monkeypatch):
    change(monkeypatch)
    with pytest.raises(InputError, match=rf"Dask {distributed.__version__}.*{name}.*Install"):
        Cluster(client(), 1.0)


def test_a_changed_worker_or_reply_is_not_taken_for_a_lost_worker():
    async def actor_execute(**_):
        return {"value": 1}

    with pytest.raises(InputError, match=r"Worker\.rpc has changed"):
        internals.check_worker(object())
    with pytest.raises(InputError, match="entry 'last_seen' has changed"):
        Cluster(client(workers={"a": {}}), 1.0).workers()
    with pytest.raises(InputError, match="the reply of"):
        asyncio.run(invoke(SimpleNamespace(actor_execute=actor_execute), ActorRef("a", "b"), "c"))

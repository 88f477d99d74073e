"""Makes and examines databases with Swift's own brokers: databases ACTION DEVICE."""

import base64
import glob
import json
import os
import pickle
import sqlite3
import sys
import time
from typing import Any

from swift.account.backend import AccountBroker
from swift.common.db import chexor
from swift.common.utils import ShardRange, Timestamp, hash_path
from swift.common.utils.timestamp import NormalTimestamp
from swift.container.backend import ContainerBroker

START = int(time.time()) - 100


def at(secs: int, offset: int = 0) -> str:
    return str(Timestamp(START + secs, offset=offset).internal)


def create(device: str, *names: str) -> Any:
    """In partition 0, whatever the ring says."""
    digest, kind = hash_path(*names), "containers" if names[1:] else "accounts"
    path = f"{device}/{kind}/0/{digest[-3:]}/{digest}/{digest}.db"
    if names[1:]:
        broker = ContainerBroker(path, account=names[0], container=names[1])
    else:
        broker = AccountBroker(path, account=names[0])
    broker.initialize(at(0), 0)
    return broker


def fill(broker: Any, rows: int) -> Any:
    row = dict(created_at=at(1), size=3, content_type="a/b", etag="e", deleted=0)
    broker.merge_items([dict(row, name=f"o{number:05}") for number in range(rows)])
    return broker


def make_ancient(broker: Any, pending: tuple[Any, ...]) -> None:
    """As before policies, metadata and sharding."""
    rows, stat = broker.db_contains_type, f"{broker.db_type}_stat"
    with broker.get() as db:
        columns = [column[1] for column in db.execute(f"PRAGMA table_info({stat})")]
        later = ("metadata", "storage_policy_index", "reconciler_", "x_container_")
        kept = ", ".join(name for name in columns if not name.startswith(later))
        db.execute(f"CREATE TABLE old_stat AS SELECT {kept} FROM {stat}")
        for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type='trigger'").fetchall():
            db.execute(f"DROP TRIGGER {name}")
        db.executescript(f"""
            DROP {"VIEW" if rows == "object" else "TABLE"} {stat};
            DROP TABLE IF EXISTS container_info; DROP TABLE IF EXISTS shard_range;
            DROP TABLE policy_stat; DROP INDEX ix_{rows}_deleted_name;
            ALTER TABLE {rows} DROP COLUMN storage_policy_index;
            ALTER TABLE old_stat RENAME TO {stat};
        """)
    with open(broker.pending_file, "wb") as file:
        file.write(b":" + base64.encodebytes(pickle.dumps(pending, 2)) + b":torn")


def varied(device: str) -> None:
    account = create(device, "a")
    account.update_metadata({"X-Account-Meta-Word": ["café", at(1)]})
    account.put_container("c", at(0), "0", 1, 1, 0)
    account.put_container("gone", at(0), at(2), 0, 0, 0)
    account.get_info()
    account.put_container("c", at(0), "0", "9", "99", "0")
    account.put_container("c", at(0), "0", "3", "12", "0")
    account.put_container("cold", at(0), "0", "5", "50", "1")

    container = create(device, "a", "c")
    container.update_metadata({"X-Container-Read": [".r:*", at(1)]})
    container.put_object("naïve 名前", at(1, offset=2), 5, "a/b;swift_bytes=99", "e; slo=1")
    container.put_object("deleted", at(1), 1, "a/b", "e")
    container.put_object("\0reserved", at(1), 4, "a/b", "e")
    container.put_object("misplaced", at(1), 7, "a/b", "e", storage_policy_index=1)
    container.get_info()
    container.delete_object("deleted", at(2))
    container.put_object("posted", at(1), 3, "c/d", "e", 0, 0, at(3), at(4))

    container.merge_shard_ranges([container.get_own_shard_range()])
    with open(container.db_file.replace(".db", ".old.db"), "w") as stray:
        stray.write("no database")

    create(device, "a", "gone").delete_db(at(2))
    closed = create(device, "closed")
    closed.put_container("c", at(0), "0", 1, 1, 0)
    closed.delete_db(at(2))
    interrupt(fill(create(device, "a", "interrupted"), 2000).db_file)


def interrupt(path: str) -> None:
    """Leaves half of a transaction in the file, and its journal."""
    if os.fork() == 0:
        db = sqlite3.connect(path)
        db.create_function("chexor", 3, chexor)
        db.execute("PRAGMA cache_size = 1")
        db.execute("DELETE FROM object WHERE size = 3")
        os._exit(0)
    os.wait()
    assert os.path.getsize(f"{path}-journal") > 0


def ancient(device: str) -> None:
    make_ancient(fill(create(device, "old", "c"), 1), ("pending", at(2), 4, "a/b", "e", 0))
    account = create(device, "old")
    account.put_container("c", at(0), "0", "", "", 0)
    account.get_info()
    make_ancient(account, ("d", at(1), "0", "2", "7", 0))


def large(device: str) -> None:
    fill(create(device, "a", "large"), 30_000)
    fill(create(device, "a", "small"), 1)


def spoil(device: str, good: int, bad: int) -> None:
    """Leaves one row that can't be read."""
    (broker,) = brokers(device)
    with broker.get() as db:
        db.executescript(f"""
            DROP TRIGGER IF EXISTS object_update;
            UPDATE object SET created_at = '{at(1)}' WHERE ROWID = {good};
            UPDATE object SET created_at = 'never' WHERE ROWID = {bad};
        """)


def bad_late_row(device: str) -> None:
    fill(create(device, "a", "c"), 2500)
    spoil(device, 0, 2100)


def bad_early_row(device: str) -> None:
    spoil(device, 2100, 2000)


def enabled(device: str, container: str, states: list[int]) -> Any:
    """A root with four rows, and two ranges that are in `states`."""
    broker = fill(create(device, "a", container), 4)
    bounds = [("", "o00001\0"), ("o00001\0", "")]
    for number, (state, (lower, upper)) in enumerate(zip(states, bounds, strict=True)):
        name = f".shards_a/{container}-{number}"
        broker.merge_shard_ranges(ShardRange(name, at(1), lower, upper, 20, 60, state=state))
    broker.enable_sharding(NormalTimestamp(at(2)))
    return broker


def finish(broker: Any, state: int, ranges: list[Any]) -> Any:
    own = broker.get_own_shard_range()
    own.update_state(state, at(3))
    broker.merge_shard_ranges([own, *ranges])
    assert broker.set_sharding_state() and broker.set_sharded_state()
    return broker


def sharded(device: str) -> None:
    """A container in each state, and a shard."""
    enabled(device, "enabled", [ShardRange.FOUND] * 2)

    root = enabled(device, "sharding", [ShardRange.CLEAVED, ShardRange.CREATED])
    assert root.set_sharding_state()
    root.delete_object("o00002", at(3))
    root.get_info()
    root.put_object("pending", at(3), 3, "a/b", "e")

    # As a replicator leaves it on a device that had none, while the others are in mid-cleave.
    root = enabled(device, "refilled", [ShardRange.CLEAVED, ShardRange.CREATED])
    assert root.set_sharding_state() and root.set_sharded_state()

    gone = ShardRange(".shards_a/gone", at(1), state=ShardRange.SHRUNK, deleted=True)
    root = finish(enabled(device, "sharded", [ShardRange.ACTIVE] * 2), ShardRange.SHARDED, [gone])
    fill(root, 1)

    root = enabled(device, "collapsed", [ShardRange.SHRUNK] * 2)
    gone = [it.copy(timestamp=at(3), deleted=1) for it in root.get_shard_ranges()]
    fill(finish(root, ShardRange.ACTIVE, gone), 2)

    shard = fill(create(device, ".shards_a", "sharded-0"), 2)
    shard.set_sharding_sysmeta("Quoted-Root", "a/sharded")
    own = ShardRange(shard.path, at(1), "", "p", 2, 6, state=ShardRange.ACTIVE, reported=True)
    shard.merge_shard_ranges(own)


def bad_range(device: str) -> None:
    with enabled(device, "c", [ShardRange.FOUND] * 2).get() as db:
        db.executescript("""
            DROP TRIGGER shard_range_update;
            UPDATE shard_range SET state = 45 WHERE name = '.shards_a/c-1';
        """)


def describe(device: str) -> None:
    """Prints what Swift makes of each container, and writes nothing but its pending rows."""
    for directory in glob.glob(f"{device}/containers/*/*/*"):
        broker = ContainerBroker(f"{directory}/{os.path.basename(directory)}.db")
        files = [it.get_objects(include_deleted=False) for it in broker.get_brokers()]
        facts = dict(
            name=broker.path,
            root=broker.root_path,
            state=broker.get_db_state(),
            objects=broker.get_info()["object_count"],
            rows=[[row["name"] for row in rows] for rows in files],
            ranges=sorted(broker.get_all_shard_range_data(), key=lambda it: it["name"]),
        )
        print("container", json.dumps(facts), flush=True)


def unsound(device: str) -> None:
    with fill(create(device, "a", "miscounted"), 2).get() as db:
        db.executescript("UPDATE policy_stat SET object_count = 3")
    with create(device, "a", "hollow").get() as db:
        db.executescript("UPDATE policy_stat SET object_count = 1")
    with create(device, "revived").get() as db:
        db.executescript("UPDATE account_stat SET status = 'DELETED'")
    os.truncate(fill(create(device, "a", "cut"), 500).db_file, 30_000)
    with fill(create(device, "a", "twice"), 1).get() as db:
        columns = "name, created_at, size, content_type, etag"
        db.executescript(f"INSERT INTO object ({columns}) SELECT {columns} FROM object")


def below_zero(device: str) -> None:
    account = create(device, "a")
    account.put_container("c", at(0), "0", -7, -70, 0)
    account.put_container("gone", at(0), at(2), -1, 0, 0)
    account.put_container("sound", at(0), "0", 2, 20, 0)
    account.get_info()
    account.put_container("pending", at(0), "0", "-1", "5", "0")
    container = fill(create(device, "a", "c"), 1)
    container.put_object("odd", at(1), -9, "a/b", "e")
    container.get_info()


def miscounted_below_zero(device: str) -> None:
    with create(device, "a", "hollow").get() as db:
        db.executescript("UPDATE policy_stat SET object_count = -1, bytes_used = -3")


def brokers(device: str) -> list[Any]:
    kinds = {"accounts": AccountBroker, "containers": ContainerBroker}
    return [kinds[it](path) for it in kinds for path in glob.glob(f"{device}/{it}/*/*/*/*.db")]


def reclaim(device: str) -> None:
    for broker in brokers(device):
        broker.reclaim(at(1000), "0")


def verify(device: str) -> None:
    """Each database has Swift's own schema, and the hash and totals that its rows give there."""

    def shape(broker: Any) -> Any:
        with broker.get() as db:
            names = db.execute("SELECT type, name FROM sqlite_master").fetchall()
            columns = "SELECT name FROM pragma_table_info(?)"
            return {(kind, it): {c[0] for c in db.execute(columns, (it,))} for kind, it in names}

    def sums(broker: Any) -> Any:
        # A root's own get_info() gives its shards' totals.
        info = broker._get_info() if broker.db_type == "container" else broker.get_info()
        policies = broker.get_policy_stats()
        totals = [info.get(it) for it in ("hash", "container_count", "object_count", "bytes_used")]
        return totals, {index: it for index, it in policies.items() if any(it.values())}

    assert brokers(device)
    for broker in brokers(device):
        twin = create(f"{device}/twins/{time.time_ns()}", *broker.path.split("/"))
        twin.merge_items(broker.get_items_since(-1, 10**6))
        if broker.db_type == "container":
            twin.set_storage_policy_index(broker.storage_policy_index)
        assert shape(broker) == shape(twin), (shape(broker), shape(twin))
        assert sums(broker) == sums(twin), (broker.path, sums(broker), sums(twin))
        print(broker.path, "has points", [it["remote_id"] for it in broker.get_syncs()])


def main() -> None:
    globals()[sys.argv[1]](sys.argv[2])

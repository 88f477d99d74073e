-- A container's database, with the names and columns that Swift's queries use.

CREATE TABLE object (
  ROWID INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT, created_at TEXT, size INTEGER,
  content_type TEXT, etag TEXT, deleted INTEGER DEFAULT 0, storage_policy_index INTEGER DEFAULT 0
);
CREATE TABLE policy_stat (
  storage_policy_index INTEGER PRIMARY KEY, object_count INTEGER DEFAULT 0, bytes_used INTEGER DEFAULT 0
);
CREATE TABLE container_info (
  account TEXT, container TEXT, created_at TEXT, put_timestamp TEXT, delete_timestamp TEXT,
  reported_put_timestamp TEXT DEFAULT '0', reported_delete_timestamp TEXT DEFAULT '0',
  reported_object_count INTEGER DEFAULT 0, reported_bytes_used INTEGER DEFAULT 0,
  hash TEXT, id TEXT, status TEXT, status_changed_at TEXT, metadata TEXT,
  x_container_sync_point1 INTEGER DEFAULT -1, x_container_sync_point2 INTEGER DEFAULT -1,
  storage_policy_index INTEGER, reconciler_sync_point INTEGER DEFAULT -1
);
CREATE TABLE shard_range (
  ROWID INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT, timestamp TEXT, lower TEXT, upper TEXT,
  object_count INTEGER DEFAULT 0, bytes_used INTEGER DEFAULT 0, meta_timestamp TEXT,
  deleted INTEGER DEFAULT 0, state INTEGER, state_timestamp TEXT, epoch TEXT,
  reported INTEGER DEFAULT 0, tombstones INTEGER DEFAULT -1
);

-- The rows go here.

INSERT INTO policy_stat
  SELECT storage_policy_index, sum(1 - deleted), sum(size) FROM object GROUP BY 1;
INSERT OR IGNORE INTO policy_stat (storage_policy_index) SELECT storage_policy_index FROM container_info;

CREATE INDEX ix_object_deleted_name ON object (deleted, name);

CREATE VIEW container_stat AS
  SELECT container_info.*, ifnull(object_count, 0) AS object_count, ifnull(bytes_used, 0) AS bytes_used
  FROM container_info LEFT JOIN policy_stat USING (storage_policy_index);

CREATE TRIGGER container_stat_update INSTEAD OF UPDATE ON container_stat BEGIN
  UPDATE container_info SET
    account = new.account, container = new.container, id = new.id, hash = new.hash,
    created_at = new.created_at, put_timestamp = new.put_timestamp, delete_timestamp = new.delete_timestamp,
    status = new.status, status_changed_at = new.status_changed_at,
    metadata = new.metadata, storage_policy_index = new.storage_policy_index,
    reported_put_timestamp = new.reported_put_timestamp, reported_delete_timestamp = new.reported_delete_timestamp,
    reported_object_count = new.reported_object_count, reported_bytes_used = new.reported_bytes_used,
    x_container_sync_point1 = new.x_container_sync_point1, x_container_sync_point2 = new.x_container_sync_point2,
    reconciler_sync_point = new.reconciler_sync_point;
END;

-- Swift's connections define chexor().
CREATE TRIGGER object_insert_policy_stat AFTER INSERT ON object BEGIN
  INSERT OR IGNORE INTO policy_stat (storage_policy_index) VALUES (new.storage_policy_index);
  UPDATE policy_stat SET object_count = object_count + 1 - new.deleted, bytes_used = bytes_used + new.size
    WHERE storage_policy_index = new.storage_policy_index;
  UPDATE container_info SET hash = chexor(hash, new.name, new.created_at);
END;
CREATE TRIGGER object_delete_policy_stat AFTER DELETE ON object BEGIN
  UPDATE policy_stat SET object_count = object_count - 1 + old.deleted, bytes_used = bytes_used - old.size
    WHERE storage_policy_index = old.storage_policy_index;
  UPDATE container_info SET hash = chexor(hash, old.name, old.created_at);
END;
CREATE TRIGGER object_update BEFORE UPDATE ON object BEGIN
  SELECT RAISE(FAIL, 'a row is replaced, never updated');
END;
CREATE TRIGGER shard_range_update BEFORE UPDATE ON shard_range BEGIN
  SELECT RAISE(FAIL, 'a row is replaced, never updated');
END;

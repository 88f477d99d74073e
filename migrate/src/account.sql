-- An account's database, with the names and columns that Swift's queries use.

CREATE TABLE container (
  ROWID INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT, put_timestamp TEXT, delete_timestamp TEXT,
  object_count INTEGER, bytes_used INTEGER, deleted INTEGER DEFAULT 0, storage_policy_index INTEGER DEFAULT 0
);
CREATE TABLE policy_stat (
  storage_policy_index INTEGER PRIMARY KEY, container_count INTEGER DEFAULT 0,
  object_count INTEGER DEFAULT 0, bytes_used INTEGER DEFAULT 0
);
CREATE TABLE account_stat (
  account TEXT, created_at TEXT, put_timestamp TEXT, delete_timestamp TEXT,
  container_count INTEGER, object_count INTEGER, bytes_used INTEGER,
  hash TEXT, id TEXT, status TEXT, status_changed_at TEXT, metadata TEXT
);

-- The rows go here.

INSERT INTO policy_stat
  SELECT storage_policy_index, sum(1 - deleted), sum(object_count), sum(bytes_used) FROM container GROUP BY 1;
UPDATE account_stat SET (container_count, object_count, bytes_used) = (
  SELECT ifnull(sum(p.container_count), 0), ifnull(sum(p.object_count), 0), ifnull(sum(p.bytes_used), 0)
  FROM policy_stat p
);

CREATE INDEX ix_container_deleted_name ON container (deleted, name);

-- Swift's connections define chexor().
CREATE TRIGGER container_insert AFTER INSERT ON container BEGIN
  UPDATE account_stat SET
    hash = chexor(hash, new.name, new.put_timestamp || '-' || new.delete_timestamp || '-'
                  || new.object_count || '-' || new.bytes_used),
    container_count = container_count + 1 - new.deleted,
    object_count = object_count + new.object_count, bytes_used = bytes_used + new.bytes_used;
END;
CREATE TRIGGER container_delete AFTER DELETE ON container BEGIN
  UPDATE account_stat SET
    hash = chexor(hash, old.name, old.put_timestamp || '-' || old.delete_timestamp || '-'
                  || old.object_count || '-' || old.bytes_used),
    container_count = container_count - 1 + old.deleted,
    object_count = object_count - old.object_count, bytes_used = bytes_used - old.bytes_used;
END;
CREATE TRIGGER container_insert_ps AFTER INSERT ON container BEGIN
  INSERT OR IGNORE INTO policy_stat (storage_policy_index) VALUES (new.storage_policy_index);
  UPDATE policy_stat SET
    container_count = container_count + 1 - new.deleted,
    object_count = object_count + new.object_count, bytes_used = bytes_used + new.bytes_used
  WHERE storage_policy_index = new.storage_policy_index;
END;
CREATE TRIGGER container_delete_ps AFTER DELETE ON container BEGIN
  UPDATE policy_stat SET
    container_count = container_count - 1 + old.deleted,
    object_count = object_count - old.object_count, bytes_used = bytes_used - old.bytes_used
  WHERE storage_policy_index = old.storage_policy_index;
END;
CREATE TRIGGER container_update BEFORE UPDATE ON container BEGIN
  SELECT RAISE(FAIL, 'a row is replaced, never updated');
END;

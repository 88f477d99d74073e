-- What Swift expects of both kinds of database.

CREATE TABLE incoming_sync (remote_id TEXT UNIQUE, sync_point INTEGER, updated_at TEXT DEFAULT 0);
CREATE TABLE outgoing_sync (remote_id TEXT UNIQUE, sync_point INTEGER, updated_at TEXT DEFAULT 0);

CREATE TRIGGER incoming_sync_insert AFTER INSERT ON incoming_sync BEGIN
  UPDATE incoming_sync SET updated_at = strftime('%s', 'now') WHERE remote_id = new.remote_id;
END;
CREATE TRIGGER incoming_sync_update AFTER UPDATE OF sync_point ON incoming_sync BEGIN
  UPDATE incoming_sync SET updated_at = strftime('%s', 'now') WHERE remote_id = new.remote_id;
END;
CREATE TRIGGER outgoing_sync_insert AFTER INSERT ON outgoing_sync BEGIN
  UPDATE outgoing_sync SET updated_at = strftime('%s', 'now') WHERE remote_id = new.remote_id;
END;
CREATE TRIGGER outgoing_sync_update AFTER UPDATE OF sync_point ON outgoing_sync BEGIN
  UPDATE outgoing_sync SET updated_at = strftime('%s', 'now') WHERE remote_id = new.remote_id;
END;

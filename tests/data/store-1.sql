PRAGMA application_id = 1161972052;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE drains (kind TEXT NOT NULL, name TEXT NOT NULL, PRIMARY KEY (kind, name));
CREATE TABLE epochs (first_free INTEGER NOT NULL);
INSERT INTO "epochs" VALUES(1000000000);
CREATE TABLE requests (
            position INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE,
            owner TEXT NOT NULL, terms TEXT NOT NULL, opened_time_s REAL NOT NULL,
            ending TEXT, ended_order INTEGER, progress TEXT NOT NULL);
INSERT INTO "requests" VALUES(1,'r1','client.a','{"source": "x''); DROP TABLE requests; -- \u6771\u4eac", "destination": "B", "unit": "bits", "min_fidelity": 0.0, "guaranteed_rate": 0.0, "max_rate": 5.0, "weight": 1.0, "end_time_s": null, "target": null, "idempotency_key": ""}',1.5,NULL,NULL,'{"pairs": 3, "promised_bits": 1.5, "session": "", "session_pairs": 0, "session_bits": 0.0}');
CREATE INDEX requests_by_ending ON requests (ended_order);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('requests',1);
COMMIT;

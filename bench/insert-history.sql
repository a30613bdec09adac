\set aid random(1, 100000 * :scale)
INSERT INTO pgbench_history (aid, delta) VALUES (:aid, 1);

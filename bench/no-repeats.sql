\set aid random(1, 100000)
\set salt random(1, 2000000000)
SELECT abalance FROM pgbench_accounts WHERE aid = :aid AND abalance <> :salt;

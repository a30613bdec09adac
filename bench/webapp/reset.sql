-- Removes what a run added to the seeded rows.
DELETE FROM sessions WHERE seen_at > '2021-01-01';
DELETE FROM posts WHERE created_at > '2021-01-01';
DELETE FROM likes WHERE created_at > '2021-01-01';

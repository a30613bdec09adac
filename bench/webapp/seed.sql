-- The same rows every time, all dated in January 2020. Low ids are the popular ones, as in session.sql.
SELECT setseed(0.5);

INSERT INTO users
SELECT n, 5550000000 + n, 'User ' || n, md5(n::text), repeat('About me. ', 8)
FROM generate_series(1, 10000) AS n;

INSERT INTO sessions
SELECT -n, n, '2020-01-01' FROM generate_series(1, 5000) AS n;

INSERT INTO follows
SELECT DISTINCT 1 + n % 10000, 1 + floor(10000 * random() ^ 2)
FROM generate_series(1, 100000) AS n;

INSERT INTO posts (author_id, topic, score, body, created_at)
SELECT 1 + n % 10000, 1 + floor(50 * random()), floor(1000 * random()), repeat('Some news. ', 10),
  timestamptz '2020-01-01' + random() * interval '30 days'
FROM generate_series(1, 50000) AS n;

INSERT INTO comments (post_id, author_id, body)
SELECT 1 + floor(50000 * random() ^ 2), 1 + floor(10000 * random()), repeat('Well said. ', 4)
FROM generate_series(1, 50000);

INSERT INTO likes
SELECT DISTINCT 1 + floor(50000 * random() ^ 2), 1 + floor(10000 * random()), timestamptz '2020-01-01'
FROM generate_series(1, 100000);

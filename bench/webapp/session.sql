-- One visit. Its statements are counted in site.ts.
\set user random_zipfian(1, 10000, 1.1)
\set author random_zipfian(1, 10000, 1.1)
\set post random_zipfian(1, 50000, 1.1)
\set topic random_zipfian(1, 50, 1.1)
\set phone 5550000000 + :user
\set token random(1, 4000000000000000000)

-- Log in.
SELECT id, password_hash FROM users WHERE phone = :phone;
INSERT INTO sessions (token, user_id) VALUES (:token, :user);

-- The home page. With gset, a read that misses the new session fails the run.
SELECT user_id FROM sessions WHERE token = :token \gset
SELECT p.id, p.author_id, p.body, p.created_at
  FROM follows f JOIN posts p ON p.author_id = f.followed_id
  WHERE f.follower_id = :user ORDER BY p.created_at DESC LIMIT 20;
SELECT id, author_id, body, score FROM posts WHERE topic = :topic ORDER BY score DESC LIMIT 10;

-- A profile.
SELECT user_id FROM sessions WHERE token = :token \gset
SELECT name, bio FROM users WHERE id = :author;
SELECT count(*) FROM follows WHERE followed_id = :author;
SELECT id, body, created_at FROM posts WHERE author_id = :author ORDER BY created_at DESC LIMIT 10;

-- A post.
UPDATE sessions SET seen_at = now() WHERE token = :token;
SELECT p.body, p.created_at, u.name FROM posts p JOIN users u ON u.id = p.author_id WHERE p.id = :post;
SELECT count(*) FROM likes WHERE post_id = :post;
SELECT c.body, u.name
  FROM comments c JOIN users u ON u.id = c.author_id
  WHERE c.post_id = :post ORDER BY c.id DESC LIMIT 10;

\if random(1, 5) = 1
INSERT INTO likes (post_id, user_id) VALUES (:post, :user) ON CONFLICT DO NOTHING;
\endif
\if random(1, 100) = 1
INSERT INTO posts (author_id, topic, body) VALUES (:user, :topic, 'Some more news.');
\endif

-- Log out.
DELETE FROM sessions WHERE token = :token;

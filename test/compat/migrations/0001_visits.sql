ALTER TABLE users ADD visits integer;
--> statement-breakpoint
CREATE INDEX ON users (name);

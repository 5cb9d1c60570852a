-- Runs on SQLite and on PostgreSQL. Never edit a migration that has been released; add the next.
-- New columns come last and have defaults, because nodes of the first release insert by position.

-- History before this revision may have been trimmed, so a node that is further behind reads everything.
ALTER TABLE meta ADD COLUMN horizon BIGINT NOT NULL DEFAULT 0;
-- The ids of the keys that the store has moved away from, with spaces between them.
ALTER TABLE meta ADD COLUMN retired_keys TEXT NOT NULL DEFAULT '';

-- 0 until it has been copied from `body`.
ALTER TABLE audit ADD COLUMN created_at BIGINT NOT NULL DEFAULT 0;
-- The provider that all of the row's objects belong to, if there is one.
ALTER TABLE audit ADD COLUMN provider_id TEXT NOT NULL DEFAULT '';
CREATE INDEX audit_by_age ON audit (created_at);

-- Hashes of the user id and of the e-mail address. They are filled in wherever `last_seen_at` is still 0.
ALTER TABLE users ADD COLUMN user_key TEXT NOT NULL DEFAULT '';
ALTER TABLE users ADD COLUMN email_key TEXT NOT NULL DEFAULT '';
ALTER TABLE users ADD COLUMN last_seen_at BIGINT NOT NULL DEFAULT 0;
CREATE INDEX users_by_user_key ON users (user_key);
CREATE INDEX users_by_email_key ON users (email_key);
CREATE INDEX users_by_last_visit ON users (last_seen_at);

-- The stored providers on whose bindings each user was seen.
-- The table is still there if a dump of the first format was restored over this one.
CREATE TABLE IF NOT EXISTS user_providers (
    provider_id TEXT NOT NULL,
    user_id TEXT NOT NULL,
    PRIMARY KEY (provider_id, user_id)
);
CREATE INDEX IF NOT EXISTS user_providers_by_user ON user_providers (user_id);

import { choice, count, flag, list, seconds, sql } from '../kinds.ts';
import { noMeaning, RESTART, setting } from '../setting.ts';

export const POOLING = {
  pool_mode: setting(
    choice('session', 'transaction', 'statement'),
    'session',
    'For how long a client keeps a backend.',
  ),
  max_client_conn: setting(count, '100', 'The most clients in all; the console still opens beyond it.'),
  default_pool_size: setting(count, '20', 'Backends for each pair of database and user; 0 is no limit.'),
  min_pool_size: setting(count, '0', 'Backends kept open in a pool that has clients or a forced user.'),
  reserve_pool_size: setting(count, '0', 'Backends beyond the pool size, for clients that have waited long.'),
  reserve_pool_timeout: setting(seconds, '5', 'The wait after which the reserve is used; 0 is never.'),
  max_db_connections: setting(count, '0', 'The most backends for one database entry; 0 is no limit.'),
  max_db_client_connections: setting(count, '0', 'The most clients of one database entry; 0 is no limit.'),
  max_user_connections: setting(count, '0', 'The most backends for one user; 0 is no limit.'),
  max_user_client_connections: setting(count, '0', 'The most clients logged in as one user; 0 is no limit.'),
  server_round_robin: setting(flag, '0', 'Lends the backend that has been idle longest, not the one last used.'),
  max_prepared_statements: setting(count, '200', 'Prepared statements kept on each shared backend.'),
  read_batching: setting(flag, '1', 'Lets short reads of several clients share a backend.'),
  track_extra_parameters: setting(
    list,
    'IntervalStyle',
    'Further settings that PgBouncer restores for each client.',
    RESTART,
    noMeaning('every setting follows its client'),
  ),
  ignore_startup_parameters: setting(list, '', 'Startup parameters that are dropped if the server refuses them.'),
  application_name_add_host: setting(flag, '0', "Adds the client's address and port to its `application_name`."),
  disable_pqexec: setting(flag, '0', 'Closes any client that uses the simple query protocol.', RESTART),
  server_reset_query: setting(sql, 'DISCARD ALL', 'Run on a backend that a session-mode client has left.'),
  server_reset_query_always: setting(flag, '0', 'Runs `server_reset_query` in the other pool modes too.'),
  server_check_query: setting(
    sql,
    '<empty>',
    'Proves an idle backend alive; `<empty>` is an empty query, blank is no check.',
  ),
  server_check_delay: setting(seconds, '30', 'A backend idle for longer is checked before it is lent.'),
  server_fast_close: setting(
    flag,
    '0',
    'Closes an outdated session-mode backend, and its client, between transactions.',
  ),
};

export const TIMEOUTS = {
  server_lifetime: setting(seconds, '3600', 'The age at which a free backend is closed; 0 uses each once.'),
  server_idle_timeout: setting(seconds, '600', 'Closes a backend that has been idle this long; 0 is off.'),
  server_connect_timeout: setting(seconds, '15', 'Time allowed to connect and log in to a server; 0 is no limit.'),
  server_login_retry: setting(seconds, '15', 'The longest pause after a failed login to a server; the first is 0.1 s.'),
  client_login_timeout: setting(seconds, '60', 'Time allowed for a client to log in; 0 is no limit.'),
  client_idle_timeout: setting(seconds, '0', 'Closes a client that has been idle this long; 0 is off.'),
  query_timeout: setting(seconds, '0', 'Ends a query that runs this long; 0 is off.'),
  query_wait_timeout: setting(seconds, '120', 'The longest that a client waits for a backend; 0 is no limit.'),
  query_wait_notify: setting(seconds, '5', 'The wait after which a client is told that it is queued; 0 is off.'),
  cancel_wait_timeout: setting(seconds, '10', 'Time allowed to pass on a cancel request; 0 is no limit.'),
  idle_transaction_timeout: setting(seconds, '0', 'Closes a client idle this long in a transaction; 0 is off.'),
  transaction_timeout: setting(seconds, '0', 'Closes a client whose transaction lasts this long; 0 is off.'),
  suspend_timeout: setting(seconds, '10', 'How long SUSPEND waits for a connection before closing it.'),
  autodb_idle_timeout: setting(seconds, '3600', 'Forgets a database made from `*` once unused this long; 0 is off.'),
  pool_idle_timeout: setting(seconds, '0', 'Forgets a pool, and its figures, once empty this long; 0 is off.'),
};

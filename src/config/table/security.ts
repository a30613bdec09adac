import { choice, flag, freeText, INT_MAX, integer, list, path, sql, text } from '../kinds.ts';
import { setting } from '../setting.ts';

const AUTH_QUERY =
  'SELECT rolname, CASE WHEN rolvaliduntil IS NULL OR rolvaliduntil >= pg_catalog.now() THEN rolpassword END ' +
  'FROM pg_catalog.pg_authid WHERE rolcanlogin AND rolname = $1';

const authType = choice('any', 'trust', 'plain', 'md5', 'scram-sha-256', 'cert', 'hba', 'ldap');
const sslMode = choice('disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full');

export const AUTHENTICATION = {
  auth_type: setting(authType, 'md5', 'How clients prove who they are; `md5` uses SCRAM for a SCRAM secret.', {
    support: { status: 'not built', security: true, only: { values: /^pam$/i, label: 'pam' } },
  }),
  auth_file: setting(path, null, 'The list of users and their secrets.'),
  auth_hba_file: setting(path, '', 'The rules for `auth_type = hba`.'),
  auth_ident_file: setting(path, null, 'The name maps that HBA rules refer to.'),
  auth_user: setting(text, null, 'The role that looks up users who are not in `auth_file`.'),
  auth_query: setting(sql, AUTH_QUERY, 'Given a user name as `$1`, returns that name and its secret.'),
  auth_dbname: setting(text, null, "The database entry that `auth_query` runs on; by default the client's."),
  auth_ldap_options: setting(freeText, null, 'The options for `auth_type = ldap`, written as in an HBA rule.'),
  scram_iterations: setting(integer(1, INT_MAX), '4096', 'Rounds used to make a SCRAM secret from a plain password.'),
  admin_users: setting(list, '', 'Users who may run every console command.'),
  stats_users: setting(list, '', "Users who may run the console's SHOW commands."),
  console_old_columns: setting(flag, '0', 'Adds the columns `total_requests` and `reserve_pool`, for old monitors.'),
  login_notify_message: setting(freeText, '', 'A notice that each client gets at login.'),
};

export const TLS = {
  client_tls_sslmode: setting(
    sslMode,
    'disable',
    'Whether clients may or must use TLS; `verify-*` demands a certificate.',
  ),
  client_tls_key_file: setting(path, '', 'The private key that pgweir uses with clients.'),
  client_tls_cert_file: setting(path, '', 'The certificate that pgweir shows to clients.'),
  client_tls_ca_file: setting(path, '', 'The authorities that client certificates must come from.'),
  client_tls_protocols: setting(
    list,
    'secure',
    'Versions for clients: `tlsv1.0` to `tlsv1.3`, `secure` (1.2 and up) or `all`.',
  ),
  client_tls_ciphers: setting(text, 'default', 'An OpenSSL cipher list for clients on TLS 1.2 and older.'),
  client_tls13_ciphers: setting(text, null, 'Cipher suites for clients on TLS 1.3.'),
  client_tls_ecdhcurve: setting(text, 'auto', 'The curve for key exchange with clients: `auto`, `none` or a name.'),
  client_tls_dheparams: setting(
    choice('none', 'auto', 'legacy'),
    'auto',
    'Whether DHE is offered to clients; `legacy` acts as `auto`.',
  ),
  server_tls_sslmode: setting(
    sslMode,
    'prefer',
    'Whether servers are reached over TLS; only `verify-*` checks who answers.',
  ),
  server_tls_key_file: setting(path, '', 'The private key that pgweir uses with servers.'),
  server_tls_cert_file: setting(path, '', 'The certificate that pgweir shows to servers.'),
  server_tls_ca_file: setting(path, '', 'The authorities that server certificates must come from.'),
  server_tls_protocols: setting(list, 'secure', 'Versions for servers, written as for clients.'),
  server_tls_ciphers: setting(text, 'default', 'An OpenSSL cipher list for servers on TLS 1.2 and older.'),
  server_tls13_ciphers: setting(text, null, 'Cipher suites for servers on TLS 1.3.'),
};

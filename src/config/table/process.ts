import { availableParallelism } from 'node:os';
import { networkList } from '../addresses.ts';
import {
  bytes,
  choice,
  count,
  fileMode,
  flag,
  integer,
  type Kind,
  list,
  milliseconds,
  optionalPort,
  path,
  seconds,
  text,
} from '../kinds.ts';
import { listenAddress } from '../listen-address.ts';
import { NOT_BUILT, noMeaning, RESTART, setting } from '../setting.ts';

const threadCount: Kind<number> = {
  label: 'integer or `auto`',
  parse: (value: string): number => (/^auto$/i.test(value) ? availableParallelism() : integer(1, 256).parse(value)),
  show: String,
};

const autoOrFlag: Kind<'auto' | '1' | '0'> = {
  label: 'flag or `auto`',
  parse: (value: string): 'auto' | '1' | '0' => (/^auto$/i.test(value) ? 'auto' : flag.parse(value) ? '1' : '0'),
  show: String,
};

const facility = choice(
  'auth',
  'authpriv',
  'daemon',
  'user',
  'local0',
  'local1',
  'local2',
  'local3',
  'local4',
  'local5',
  'local6',
  'local7',
);

const NO_SERVICE = noMeaning('pgweir does not register as a Windows service');

export const LISTENING = {
  listen_addr: setting(list, '', 'Addresses or names to accept TCP on; `*` is all, empty is none.', RESTART),
  listen_port: setting(optionalPort, '6432', "The TCP port, and the number in the Unix socket's name.", RESTART),
  read_only_port: setting(
    optionalPort,
    '0',
    'A second port whose sessions only read and prefer replicas; 0 is none.',
    RESTART,
  ),
  listen_backlog: setting(count, '128', 'Connections that the kernel holds until they are accepted.', RESTART),
  unix_socket_dir: setting(
    path,
    '/tmp',
    'Where the Unix socket goes; empty is none, a leading `@` is abstract and needs Node 22 or later.',
    RESTART,
  ),
  unix_socket_mode: setting(fileMode, '0777', 'Permissions of the Unix socket.', RESTART),
  unix_socket_group: setting(text, '', 'The group given to the Unix socket.', RESTART),
  so_reuseport: setting(
    flag,
    '0',
    'Lets several processes listen on one TCP port. An IPv6 address with a zone is refused.',
    RESTART,
  ),
  peer_id: setting(integer(0, 16383), '0', "This process's number among `[peers]`; 0 forwards no cancels."),
  peer_dns_name: setting(text, '', 'A name that resolves to every instance, in place of `peer_id` and `[peers]`.'),
  proxy_protocol_networks: setting(networkList, '', 'Load balancers, which must send a PROXY protocol header.'),
  http_listen: setting(listenAddress, '', '`host:port` or `*:port` for metrics, probes and the status page.', RESTART),
};

export const PROCESS = {
  user: setting(text, null, 'The system account to switch to at start.', RESTART),
  pidfile: setting(path, '', 'Where the process id is written; `--daemon` needs it.', RESTART),
  conffile: setting(path, null, 'The file that the next reload reads; at first, the one on the command line.'),
  auto_reload: setting(autoOrFlag, 'auto', 'Reloads files when they change; `auto` only those that Kubernetes mounts.'),
  workers: setting(threadCount, '1', 'Threads that serve clients.', RESTART),
  shutdown_delay: setting(seconds, '0', 'How long new clients are still accepted after SIGTERM.'),
  shutdown_timeout: setting(seconds, '25', 'The longest that a graceful shutdown waits; 0 is for ever.'),
  job_name: setting(text, 'pgbouncer', "The name of PgBouncer's Windows service.", RESTART, NO_SERVICE),
  service_name: setting(text, null, 'Another name for `job_name`.', RESTART, NO_SERVICE),
};

export const LOGGING = {
  log_format: setting(
    choice('auto', 'json', 'text'),
    'auto',
    '`auto` is text, except for JSON on a standard error that is no terminal.',
  ),
  logfile: setting(path, '', 'A file to log to as well; a reload opens it anew.'),
  quiet: setting(flag, '0', 'Logs nothing to standard error, as `-q` does.'),
  verbose: setting(count, '0', 'Above 0, adds debug lines, as `-v` does.'),
  syslog: setting(flag, '0', 'Logs to the system log as well.'),
  syslog_ident: setting(text, 'pgbouncer', 'The program name on syslog lines.'),
  syslog_facility: setting(facility, 'daemon', 'The facility of syslog lines.'),
  log_connections: setting(flag, '1', 'Logs each login and each new backend.'),
  log_disconnections: setting(flag, '1', 'Logs each close, with its reason.'),
  log_pooler_errors: setting(flag, '1', 'Logs the errors that pgweir itself sends to clients.'),
  slow_query_time: setting(seconds, '0', 'A request that takes this long is logged, without its literals; 0 is off.'),
  log_stats: setting(flag, '1', 'Logs a line of traffic figures every `stats_period`.'),
  stats_period: setting(seconds, '60', 'The span that averages are taken over.'),
};

export const NETWORK = {
  dns_max_ttl: setting(
    seconds,
    '15',
    'How long a resolved name is remembered. If the next lookup takes over 5 seconds or fails temporarily, its addresses are kept as long again.',
  ),
  dns_nxdomain_ttl: setting(seconds, '15', 'How long a failed lookup is remembered.'),
  dns_zone_check_period: setting(seconds, '0', 'How often to look for a new serial in a DNS zone.', {
    support: { status: 'not built', only: { values: /[1-9]/, label: 'watching zones' } },
  }),
  resolv_conf: setting(path, '', "A resolver file to use in place of the system's.", RESTART, NOT_BUILT),
  max_packet_size: setting(bytes, '2147483647', 'The largest protocol message that is let through.'),
  pkt_buf: setting(
    bytes,
    '4096',
    "PgBouncer's buffer for each socket.",
    RESTART,
    noMeaning('pgweir sizes its own buffers'),
  ),
  sbuf_loopcnt: setting(
    count,
    '5',
    'Reads that PgBouncer gives one socket in a row.',
    noMeaning('the event loop gives sockets their turns'),
  ),
  tcp_defer_accept: setting(flag, '0', 'Accepts a connection only once it has sent something.', {
    support: { status: 'not built', only: { values: /^(?!(0|off|false|no)$)/i, label: 'deferring accepts' } },
  }),
  tcp_socket_buffer: setting(
    bytes,
    '0',
    "The kernel's send and receive buffers, at least 64kB; 0 leaves them to the system.",
  ),
  tcp_keepalive: setting(flag, '1', 'Probes silent TCP connections.'),
  tcp_keepcnt: setting(count, '0', 'Unanswered probes that end a connection; 0 leaves it to the system.'),
  tcp_keepidle: setting(
    seconds,
    '0',
    'Silence before the first probe; 0 leaves it to the system. Without Linux and `koffi`, setting it also makes Node send 10 probes a second apart, whatever `tcp_keepcnt` and `tcp_keepintvl` say.',
  ),
  tcp_keepintvl: setting(seconds, '0', 'Time between probes; 0 leaves it to the system.'),
  tcp_user_timeout: setting(milliseconds, '0', 'How long sent data may go unacknowledged; 0 leaves it to the system.'),
};

import { constants } from 'node:crypto';
import { isIP, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import {
  checkServerIdentity,
  connect,
  type PeerCertificate,
  type SecureContext,
  type SecureContextOptions,
  TLSSocket,
} from 'node:tls';
import type { Settings } from '../config/settings.ts';
import { sha256 } from './secret.ts';
import { contextOptions, createContext, TlsSetupError } from './tls-context.ts';

export type SslMode = Settings['server_tls_sslmode'];

/** TLS between clients and pgweir. */
export interface ClientTls {
  /** Whether a TCP client without TLS is to be refused. */
  readonly required: boolean;
  /** `direct`: the client began with a handshake, not with SSLRequest. A failure closes the socket. */
  accept(socket: Duplex, direct: boolean): Promise<TLSSocket>;
}

/** TLS between pgweir and PostgreSQL. */
export interface ServerTls {
  readonly mode: SslMode;
  /** Changes when a setting or the contents of a file do. */
  readonly fingerprint: string;
  /** `host` is the name as configured, which `verify-full` looks for. A failure closes the socket. */
  connect(socket: Duplex, host: string): Promise<TLSSocket>;
}

const ALPN = 'postgresql';

/** Undefined when TLS is off. Throws TlsSetupError. */
export function loadClientTls(settings: Settings): ClientTls | undefined {
  const mode = settings.client_tls_sslmode;
  if (mode === 'disable') return undefined;
  const options = contextOptions(settings, 'client');
  const demandsCertificate = verifies(mode);
  // Without a CA file Node trusts the public authorities, any of whose customers could then log in.
  const requestCert = options.ca !== undefined;
  if (demandsCertificate && !requestCert)
    throw new TlsSetupError(`client_tls_sslmode = ${mode} needs client_tls_ca_file`);
  const secureContext = createContext(listenerOptions(settings, options), 'client');

  return {
    required: mode === 'require' || demandsCertificate,
    async accept(socket: Duplex, direct: boolean): Promise<TLSSocket> {
      const tls = new TLSSocket(socket as Socket, {
        isServer: true,
        secureContext,
        requestCert,
        rejectUnauthorized: demandsCertificate,
        ALPNProtocols: [ALPN],
      });
      // Outside a tls.Server, this is the only event that reports a corrupt record or a fatal alert.
      tls.on('_tlsError', (error: Error) => tls.destroy(error));
      await handshake(tls, 'secure');
      tls.disableRenegotiation();
      const distrust = requestCert ? distrustOf(tls) : new Error('client_tls_ca_file is not set');
      tls.authorized = distrust === undefined;
      if (distrust) tls.authorizationError = distrust;
      if (distrust && demandsCertificate) throw abandon(tls, `certificate verify failed: ${distrust.message}`);
      // ALPN keeps a connection that was meant for another protocol from being diverted here.
      if (direct && tls.alpnProtocol !== ALPN) throw abandon(tls, `direct TLS needs the ALPN protocol "${ALPN}"`);
      return tls;
    },
  };
}

function listenerOptions(settings: Settings, options: SecureContextOptions): SecureContextOptions {
  const curve = settings.client_tls_ecdhcurve;
  return {
    ...options,
    honorCipherOrder: true,
    ecdhCurve: !curve || curve === 'none' ? 'auto' : curve,
    dhparam: settings.client_tls_dheparams === 'none' ? undefined : 'auto',
    // As in PostgreSQL, no session is resumed: each connection shows its certificate afresh.
    secureOptions: (options.secureOptions ?? 0) | constants.SSL_OP_NO_TICKET,
    sessionIdContext: 'pgweir',
  };
}

/** Only a tls.Server reads OpenSSL's verdict by itself, and it cannot say which socket a handshake was for. */
function distrustOf(tls: TLSSocket): Error | undefined {
  if (tls.getPeerX509Certificate() === undefined) return new Error('the client sent no certificate');
  return (tls as TLSSocket & { ssl: { verifyError(): Error | null } }).ssl.verifyError() ?? undefined;
}

/** Throws TlsSetupError. With `disable`, no file is read. */
export function loadServerTls(settings: Settings): ServerTls {
  const mode = settings.server_tls_sslmode;
  const options = mode === 'disable' ? {} : contextOptions(settings, 'server');
  // Without a CA file a context loads the public roots. That is slow, so it is skipped where nothing is verified.
  const secureContext = createContext(verifies(mode) ? options : { ...options, ca: [] }, 'server');
  return {
    mode,
    fingerprint: sha256(JSON.stringify([mode, options])).toString('hex'),
    connect: (socket: Duplex, host: string): Promise<TLSSocket> => connectTo(socket, host, mode, secureContext),
  };
}

async function connectTo(socket: Duplex, host: string, mode: SslMode, context: SecureContext): Promise<TLSSocket> {
  const tls = connect({
    socket,
    secureContext: context,
    servername: isIP(host) ? undefined : host,
    ALPNProtocols: [ALPN],
    rejectUnauthorized: verifies(mode),
    checkServerIdentity: (_name: string, certificate: PeerCertificate): Error | undefined =>
      mode === 'verify-full' ? checkHost(host, certificate) : undefined,
  });
  await handshake(tls, 'secureConnect');
  return tls;
}

/** Like libpq, takes an IP address from the common name when the certificate lists none. */
function checkHost(host: string, certificate: PeerCertificate): Error | undefined {
  const listsAddresses = certificate.subjectaltname?.includes('IP Address:');
  if (isIP(host) && !listsAddresses && certificate.subject?.CN === host) return undefined;
  return checkServerIdentity(host, certificate);
}

/** Its error listener stays, so nothing is unhandled before the caller adds one. */
function handshake(tls: TLSSocket, done: 'secure' | 'secureConnect'): Promise<void> {
  return new Promise<void>((resolve, reject) => {
    const fail = (error: Error & { library?: string; reason?: string }): void => {
      const why = (error.library && error.reason) || error.message;
      reject(abandon(tls, tls.authorizationError ? `certificate verify failed: ${why}` : why));
    };
    const closed = (): void => fail(new Error('the connection was closed'));
    const ignore = (): void => {};
    tls.on('error', ignore).on('error', fail).on('end', closed).on('close', closed);
    tls.once(done, () => {
      tls.off('error', fail).off('end', closed).off('close', closed);
      resolve();
    });
  });
}

function abandon(tls: TLSSocket, why: string): Error {
  tls.destroy();
  return new Error(`TLS handshake failed: ${why}`);
}

function verifies(mode: SslMode): boolean {
  return mode === 'verify-ca' || mode === 'verify-full';
}

/** For the log and the console: `TLSv1.3/TLS_AES_256_GCM_SHA384`. */
export function describeTls(socket: TLSSocket): string {
  return `${socket.getProtocol()}/${socket.getCipher()?.name}`;
}

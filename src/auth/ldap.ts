import { connect, isIP, type Socket } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import type { Client } from 'ldapts';
import { messageOf } from '../protocol/errors.ts';
import { socketLookup } from '../protocol/host-lookup.ts';
import type { LdapLookup, LdapOptions } from './ldap-options.ts';
import { Plaintext } from './ldap-plaintext.ts';

const TIMEOUT_MS = 10_000;

/** What would change the meaning of a filter or of a distinguished name. */
const FILTER_SYNTAX = /[*()\\/\0]/;
const NAME_SYNTAX = /[,+"\\<>;=\0]|^[ #]| $/;

/** Binds as the user. Gives the cause of a refusal, for the log, or undefined if the directory accepts the password. */
export async function ldapRefusal(options: LdapOptions, user: string, password: string): Promise<string | undefined> {
  // A bind without a password is anonymous, and succeeds.
  if (password === '') return 'empty password';
  if ((options.lookup.kind === 'search' ? FILTER_SYNTAX : NAME_SYNTAX).test(user)) {
    return 'the user name holds a character that is special in LDAP';
  }

  const { Client, ResultCodeError, SASL_MECHANISMS } = await import('ldapts');
  // With no prefix or suffix, ldapts would take such a name for a request to bind by SASL.
  if (SASL_MECHANISMS.some((mechanism) => mechanism === user)) return 'the user name is that of a SASL mechanism';
  const failures: string[] = [];
  for (const url of options.urls) {
    const plaintext = new Plaintext();
    const client = new Client({
      url,
      timeout: TIMEOUT_MS,
      connectTimeout: TIMEOUT_MS,
      // Any TLS option makes ldapts begin with a handshake, whatever the scheme.
      tlsOptions: url.startsWith('ldaps:') ? { ...tlsOptionsFor(url), lookup: socketLookup } : undefined,
      createConnection: connectOnce(plaintext),
    });
    try {
      if (options.startTls) {
        await client.startTLS(tlsOptionsFor(url));
        if (!plaintext.isOneMessage) return `${url}: received unencrypted data after the StartTLS response`;
      }
      const names = await findEntries(client, options.lookup, user);
      const [name] = names;
      if (!name || names.length > 1) return name ? 'the search found several entries' : 'the search found no entry';
      await client.bind(name, password);
      return undefined;
    } catch (error) {
      // An answer is final. Only a server that gives none makes way for the next.
      if (error instanceof ResultCodeError) return `${url} answered ${error.name}`;
      failures.push(`${url}: ${messageOf(error)}`);
    } finally {
      client.unbind().catch(() => undefined);
    }
  }
  return failures.join('; ');
}

/** ldapts reconnects by itself, in clear even after StartTLS, and puts no time limit on that handshake. */
function connectOnce(plaintext: Plaintext): typeof connect {
  let used = false;
  const open = (port: number, host: string): Socket => {
    if (used) throw new Error('the connection was lost');
    used = true;
    const socket = connect({ port, host, lookup: socketLookup, signal: AbortSignal.timeout(TIMEOUT_MS) });
    return socket.on('data', (chunk: Buffer): void => plaintext.add(chunk));
  };
  return open as typeof connect;
}

function tlsOptionsFor(url: string): ConnectionOptions {
  const host = new URL(url).hostname.replace(/^\[|\]$/g, '');
  return isIP(host) ? { host } : { host, servername: host };
}

async function findEntries(client: Client, lookup: LdapLookup, user: string): Promise<string[]> {
  if (lookup.kind === 'pattern') return [lookup.prefix + user + lookup.suffix];
  if (lookup.bindDn) await client.bind(lookup.bindDn, lookup.bindPassword);
  const { searchEntries } = await client.search(lookup.base, {
    scope: lookup.scope,
    filter: lookup.filter.replaceAll('$username', () => user),
    // The LDAP way of asking for no attributes.
    attributes: ['1.1'],
    sizeLimit: 2,
  });
  return searchEntries.map((entry) => entry.dn);
}

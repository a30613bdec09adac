// The wire format, written apart from src/ so that a mistake there cannot cancel itself out here.

type Bytes = Buffer | string;
type Value = Bytes | number | null;

export function int16(...values: number[]) {
  const bytes = Buffer.alloc(2 * values.length);
  for (const [i, value] of values.entries()) bytes.writeUInt16BE(value & 0xffff, 2 * i);
  return bytes;
}

export function int32(...values: number[]) {
  const bytes = Buffer.alloc(4 * values.length);
  for (const [i, value] of values.entries()) bytes.writeUInt32BE(value >>> 0, 4 * i);
  return bytes;
}

export const cstring = (text: Bytes) => Buffer.concat([Buffer.from(text), Buffer.of(0)]);

/** A message of any type. The packets that open a connection have the type ''. */
export function frame(type: string, ...parts: Bytes[]) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  return Buffer.concat([Buffer.from(type, 'latin1'), int32(body.length + 4), body]);
}

function values(list: Value[]) {
  const encoded = list.flatMap((value) => {
    if (value === null) return [int32(-1)];
    const bytes = Buffer.from(typeof value === 'number' ? `${value}` : value);
    return [int32(bytes.length), bytes];
  });
  return Buffer.concat([int16(list.length), ...encoded]);
}

const formatList = (formats: number[]) => int16(formats.length, ...formats);

interface BindOptions {
  statement?: string;
  portal?: string;
  values?: Value[];
  /** 0 is text and 1 is binary. */
  formats?: number[];
  resultFormats?: number[];
}

/** What a client sends. */
export const msg = {
  startup: (parameters: Record<string, string>, [major, minor]: [number, number] = [3, 0]) =>
    frame('', int16(major, minor), ...Object.entries(parameters).flat().map(cstring), '\0'),
  sslRequest: () => frame('', int16(1234, 5679)),
  gssEncRequest: () => frame('', int16(1234, 5680)),
  /** `key` is the body of BackendKeyData. */
  cancelRequest: (key: Buffer) => frame('', int16(1234, 5678), key),
  password: (password: string) => frame('p', cstring(password)),
  saslInitialResponse: (mechanism: string, data: string) =>
    frame('p', cstring(mechanism), int32(Buffer.byteLength(data)), data),
  saslResponse: (data: string) => frame('p', data),

  query: (sql: Bytes) => frame('Q', cstring(sql)),
  parse: (sql: Bytes, name = '', types: number[] = []) =>
    frame('P', cstring(name), cstring(sql), int16(types.length), int32(...types)),
  bind: (options: BindOptions = {}) =>
    frame(
      'B',
      cstring(options.portal ?? ''),
      cstring(options.statement ?? ''),
      formatList(options.formats ?? []),
      values(options.values ?? []),
      formatList(options.resultFormats ?? []),
    ),
  describe: (kind: 'S' | 'P', name = '') => frame('D', kind, cstring(name)),
  execute: (portal = '', maxRows = 0) => frame('E', cstring(portal), int32(maxRows)),
  close: (kind: 'S' | 'P', name = '') => frame('C', kind, cstring(name)),
  flush: () => frame('H'),
  sync: () => frame('S'),
  copyData: (data: Bytes) => frame('d', data),
  copyDone: () => frame('c'),
  copyFail: (reason: string) => frame('f', cstring(reason)),
  /** Arguments and result are text. */
  functionCall: (oid: number, args: Value[] = []) => frame('F', int32(oid), formatList([]), values(args), int16(0)),
  terminate: () => frame('X'),

  /** Parse, Bind and Execute of the unnamed statement, with no Sync. */
  run: (sql: Bytes, list: Value[] = []): Buffer =>
    Buffer.concat([msg.parse(sql), msg.bind({ values: list }), msg.execute()]),
};

/** What a fake server sends. */
export const reply = {
  authenticationOk: () => frame('R', int32(0)),
  parameterStatus: (name: string, value: string) => frame('S', cstring(name), cstring(value)),
  backendKeyData: (pid: number, secret: number) => frame('K', int32(pid, secret)),
  readyForQuery: (status = 'I') => frame('Z', status),
  /** Text columns. */
  rowDescription: (...names: string[]) =>
    frame(
      'T',
      int16(names.length),
      ...names.flatMap((name) => [cstring(name), int32(0), int16(0), int32(25), int16(-1), int32(-1), int16(0)]),
    ),
  dataRow: (...list: Value[]) => frame('D', values(list)),
  commandComplete: (tag: string) => frame('C', cstring(tag)),
  error: (severity: string, code: string, message: string) =>
    frame('E', ...[`S${severity}`, `V${severity}`, `C${code}`, `M${message}`, ''].map(cstring)),
};

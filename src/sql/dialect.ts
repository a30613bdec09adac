import { TextDecoder } from 'node:util';

/** The two session settings that change how a text lexes. Interned: compare with `===`. */
export interface Dialect {
  readonly id: number;
  /** PostgreSQL's name for the client encoding. */
  readonly encoding: string;
  readonly standardConformingStrings: boolean;
  /** 1 for each byte that may be followed by a trail byte in the ASCII range; all 0 for most encodings. */
  readonly hidesAscii: Uint8Array;
  /** The length in bytes of the character that starts at `at`. */
  readonly widthAt: Width;
  /** Undefined for invalid bytes, and for anything but ASCII in an encoding that Node cannot read. */
  readonly decode: Decode;
}

type Width = (bytes: Uint8Array, at: number) => number;
type Decode = (bytes: Buffer) => string | undefined;

interface Encoding {
  readonly width: Width;
  /** Node's name for it. */
  readonly label?: string;
  readonly asciiTrails?: true;
  readonly aliases?: readonly string[];
}

function byLead(width: (lead: number, second: number) => number): Width {
  return (bytes: Uint8Array, at: number): number => {
    const lead: number = bytes[at] ?? 0;
    return lead < 0x80 ? 1 : width(lead, bytes[at + 1] ?? 0);
  };
}

const SINGLE: Width = (): number => 1;
const DOUBLE: Width = byLead((): number => 2);
const UTF8: Width = byLead((lead: number): number => (lead < 0xc0 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4));
const SJIS: Width = byLead((lead: number): number => (lead >= 0xa1 && lead <= 0xdf ? 1 : 2));
const EUC: Width = byLead((lead: number): number => (lead === 0x8f ? 3 : 2));
const EUC_TW: Width = byLead((lead: number): number => (lead === 0x8e ? 4 : lead === 0x8f ? 3 : 2));
const GB18030: Width = byLead((_: number, second: number): number => (second >= 0x30 && second <= 0x39 ? 4 : 2));
const MULE: Width = byLead((lead: number): number => {
  if (lead >= 0x81 && lead <= 0x8d) return 2;
  if (lead >= 0x90 && lead <= 0x9b) return 3;
  return lead === 0x9c || lead === 0x9d ? 4 : 1;
});

const ENCODINGS: Record<string, Encoding> = {
  UTF8: { width: UTF8, label: 'utf-8', aliases: ['UNICODE'] },
  SQL_ASCII: { width: SINGLE, label: 'utf-8' },
  SJIS: { width: SJIS, label: 'shift_jis', asciiTrails: true, aliases: ['SHIFTJIS', 'MSKANJI', 'WIN932'] },
  SHIFT_JIS_2004: { width: SJIS, asciiTrails: true },
  BIG5: { width: DOUBLE, label: 'big5', asciiTrails: true, aliases: ['WIN950'] },
  GBK: { width: DOUBLE, label: 'gbk', asciiTrails: true, aliases: ['WIN936'] },
  UHC: { width: DOUBLE, label: 'euc-kr', asciiTrails: true, aliases: ['WIN949'] },
  GB18030: { width: GB18030, label: 'gb18030', asciiTrails: true },
  JOHAB: { width: DOUBLE, asciiTrails: true },
  EUC_JP: { width: EUC, label: 'euc-jp' },
  EUC_JIS_2004: { width: EUC },
  EUC_CN: { width: DOUBLE, label: 'gbk' },
  EUC_KR: { width: EUC, label: 'euc-kr' },
  EUC_TW: { width: EUC_TW },
  MULE_INTERNAL: { width: MULE },
  KOI8R: { width: SINGLE, label: 'koi8-r', aliases: ['KOI8'] },
  KOI8U: { width: SINGLE, label: 'koi8-u' },
  WIN866: { width: SINGLE, label: 'ibm866' },
};
for (const [index, part] of [1, 2, 3, 4, 9, 10, 13, 14, 15, 16].entries()) {
  ENCODINGS[`LATIN${index + 1}`] = { width: SINGLE, label: `iso-8859-${part}`, aliases: [`ISO8859${part}`] };
}
for (const part of [5, 6, 7, 8]) ENCODINGS[`ISO_8859_${part}`] = { width: SINGLE, label: `iso-8859-${part}` };
for (const page of [874, 1250, 1251, 1252, 1253, 1254, 1255, 1256, 1257, 1258]) {
  ENCODINGS[`WIN${page}`] = { width: SINGLE, label: `windows-${page}` };
}

function bareName(name: string): string {
  return name
    .toUpperCase()
    .replace(/[^A-Z0-9]/g, '')
    .replace(/^WINDOWS/, 'WIN');
}

const CANONICAL: Map<string, string> = new Map();
for (const [name, { aliases = [] }] of Object.entries(ENCODINGS)) {
  for (const spelling of [name, ...aliases]) CANONICAL.set(bareName(spelling), name);
}

function decoderFor(label: string | undefined): Decode {
  let decoder: TextDecoder | undefined;
  return (bytes: Buffer): string | undefined => {
    // The WHATWG label "iso-8859-1" means Windows-1252.
    if (label === 'iso-8859-1' || bytes.every((byte: number): boolean => byte < 0x80)) return bytes.toString('latin1');
    if (label === undefined) return undefined;
    try {
      decoder ??= new TextDecoder(label, { fatal: true, ignoreBOM: true });
      return decoder.decode(bytes);
    } catch {
      return undefined;
    }
  };
}

const interned: Map<string, Dialect> = new Map();

/** Takes any spelling of an encoding. One that PostgreSQL does not have is read as single bytes. */
export function dialectOf(clientEncoding: string, standardConformingStrings: boolean): Dialect {
  const encoding: string = CANONICAL.get(bareName(clientEncoding)) ?? 'unknown';
  const name: string = `${encoding} ${standardConformingStrings}`;
  let dialect: Dialect | undefined = interned.get(name);
  if (dialect === undefined) {
    const { width, label, asciiTrails }: Encoding = ENCODINGS[encoding] ?? { width: SINGLE };
    dialect = {
      id: interned.size,
      encoding,
      standardConformingStrings,
      hidesAscii: new Uint8Array(256).map((_: number, lead: number): number =>
        asciiTrails && width(Uint8Array.of(lead), 0) > 1 ? 1 : 0,
      ),
      widthAt: width,
      decode: decoderFor(label),
    };
    interned.set(name, dialect);
  }
  return dialect;
}

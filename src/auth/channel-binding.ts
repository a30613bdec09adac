import { createHash } from 'node:crypto';

/** Signature algorithms, by DER-encoded OID. RFC 5929 raises MD5 and SHA-1 to SHA-256. */
const HASH_OF_SIGNATURE: Readonly<Record<string, string>> = {
  '2a864886f70d010104': 'sha256', // RSA, MD5
  '2a864886f70d010105': 'sha256', // RSA, SHA-1
  '2a864886f70d01010b': 'sha256',
  '2a864886f70d01010c': 'sha384',
  '2a864886f70d01010d': 'sha512',
  '2a864886f70d01010e': 'sha224',
  '2a8648ce3d0401': 'sha256', // ECDSA, SHA-1
  '2a8648ce3d040301': 'sha224',
  '2a8648ce3d040302': 'sha256',
  '2a8648ce3d040303': 'sha384',
  '2a8648ce3d040304': 'sha512',
};

/** RSA-PSS names its hash in a parameter. */
const RSA_PSS = '2a864886f70d01010a';
const HASH_OF_PSS_PARAMETER: Readonly<Record<string, string>> = {
  '608648016503040201': 'sha256',
  '608648016503040202': 'sha384',
  '608648016503040203': 'sha512',
  '608648016503040204': 'sha224',
};

/**
 * The tls-server-end-point value of a DER certificate that OpenSSL has accepted.
 * Undefined when its signature has no single hash (Ed25519), which rules binding out.
 */
export function endPointHash(certificate: Buffer | undefined): Buffer | undefined {
  const algorithm = certificate && signatureHash(certificate);
  return algorithm ? createHash(algorithm).update(certificate).digest() : undefined;
}

/** Node 20 does not tell a certificate's signature algorithm, so this walks to it. */
function signatureHash(certificate: Buffer): string | undefined {
  const signedPart = element(element(certificate).contents);
  const algorithm = element(element(signedPart.rest).contents);
  const oid = algorithm.contents.toString('hex');
  if (oid !== RSA_PSS) return HASH_OF_SIGNATURE[oid];
  const firstParameter = element(element(algorithm.rest).contents);
  return HASH_OF_PSS_PARAMETER[element(element(firstParameter.contents).contents).contents.toString('hex')];
}

/** Splits off the first DER element. Both parts are empty past the end. */
function element(der: Buffer): { contents: Buffer; rest: Buffer } {
  const first = der[1] ?? 0;
  const start = first < 0x80 ? 2 : 2 + (first & 0x7f);
  const length = first < 0x80 ? first : der.subarray(2, start).reduce((sum, byte) => sum * 256 + byte, 0);
  return { contents: der.subarray(start, start + length), rest: der.subarray(start + length) };
}

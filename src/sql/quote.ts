export function quoteIdentifier(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

/**
 * Right whatever standard_conforming_strings is. `text` must be characters, or bytes in an encoding whose trail bytes
 * are never ASCII: a trail byte that looks like a backslash would be doubled.
 */
export function quoteLiteral(text: string): string {
  const quoted: string = `'${text.replaceAll("'", "''")}'`;
  return text.includes('\\') ? `E${quoted.replaceAll('\\', '\\\\')}` : quoted;
}

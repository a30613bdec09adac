/** As PostgreSQL folds an unquoted name: ASCII letters only. */
export function foldCase(name: string): string {
  return name.replace(/[A-Z]+/g, (letters: string): string => letters.toLowerCase());
}
